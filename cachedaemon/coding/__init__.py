"""Which cells a device holds, and which packets a round sends. No I/O.

May import `cells` and `kernels`.
"""
