"""The status page of a device.

May import `files`, `contents` and `store`.
"""
