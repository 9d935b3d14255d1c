"""Moving the cache to the levels that it should have.

May import `slot.py`, `output`, `receiving` and `store`.
"""
