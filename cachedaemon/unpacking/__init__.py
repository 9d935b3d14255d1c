"""From recipes and packs back to the bytes that they make. Devices and the origin both use it.

May import `protocol`.
"""
