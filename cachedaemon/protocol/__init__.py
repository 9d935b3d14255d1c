"""What travels between the roles: packets, messages, manifests and keys. No I/O.

May import `cells` and `kernels`.
"""
