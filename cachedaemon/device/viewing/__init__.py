"""The gateway's readers: when each needs its bytes, and what to fetch ahead of it.

May import `files`, `contents` and `store`.
"""
