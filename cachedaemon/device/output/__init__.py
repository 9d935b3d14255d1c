"""The user's files: getting, syncing, streaming, placing and trashing them.

May import `receiving` and `store`.
"""
