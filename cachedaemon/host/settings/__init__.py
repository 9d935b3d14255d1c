"""Options, variables and TOML keys, and the kinds of value that they take.

May import the rest of `host`.
"""
