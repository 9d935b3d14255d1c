"""The catalog over plain HTTP, for programs that know nothing of us.

May import `device.py` and all its parts.
"""
