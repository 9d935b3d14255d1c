"""How much of each file to cache, from what the site asks for. No I/O.

May import `coding` and `cells`.
"""
