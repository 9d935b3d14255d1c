"""Moving the cache to the levels that it should have.

May import `suppliers`, `contents` and `store`.
"""
