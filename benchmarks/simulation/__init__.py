"""The real scheduler, builder, receiver and assembler, on a clock and a network made from a seed.

Real bytes are sealed, lost, opened and compared. Only sockets, disks and sleeping are replaced.
"""
