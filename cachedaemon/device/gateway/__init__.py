"""The catalog over plain HTTP, for programs that know nothing of us.

May import `viewing`, `files`, `contents` and `store`.
"""
