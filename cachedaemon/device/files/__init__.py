"""The user's files, by path: getting, syncing, streaming, placing and trashing them.

May import `contents` and `store`, but no supplier.
"""
