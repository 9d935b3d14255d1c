"""The status page of an origin.

May import `origin.py` and all its parts.
"""
