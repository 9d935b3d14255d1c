"""Moving the cache to the levels that it should have.

May import `output`, `receiving` and `store`.
"""
