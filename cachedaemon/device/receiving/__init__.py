"""From a wanted block to a verified one, by whichever way is open.

May import `store`.
"""
