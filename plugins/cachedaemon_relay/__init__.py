"""The relay: it fans one stream of sealed packets out on the far side of the narrow link.

May import `host` and `protocol`.
"""
