"""What every role needs from the machine that it runs on.

May import `protocol` and what that may. The files at this level import none of the folders.
"""
