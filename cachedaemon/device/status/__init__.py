"""The status page of a device.

May import `device.py` and all its parts.
"""
