"""A catalog that holds what devices have asked for, fetched from upstream web servers.

May import `catalog`, `remote` and the top-level records.
"""
