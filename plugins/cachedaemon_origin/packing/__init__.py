"""Making cheaper forms of the catalog's files: compressed, bundled, or as patches.

May import `catalog`.
"""
