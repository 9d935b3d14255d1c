"""What the site asks for, and the advice to caches that follows from it.

May import `delivery` and `catalog`.
"""
