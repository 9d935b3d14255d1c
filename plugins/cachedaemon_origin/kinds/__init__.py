"""What is special about each kind of upstream: pip's, npm's, a container registry's and so on.

May import `source`.
"""
