"""Finding neighbours, trusting them, and serving them. Asking them is part of `receiving`.

May import `output`, `receiving` and `store`.
"""
