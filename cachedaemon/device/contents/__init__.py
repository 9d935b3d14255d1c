"""Contents by id: which of their bytes this device has, and which it wants.

It knows no paths, and knows suppliers only by the interface in `want.py`. May import `store`.
"""
