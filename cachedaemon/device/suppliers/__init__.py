"""The ways to get wanted cells. None of them knows which file they are for.

May import `contents` and `store`.
"""
