"""The real scheduler, packet builder, table of wants and suppliers, on a seeded clock and network.

Real bytes are sealed, lost, opened and compared. Only sockets, disks and sleeping are replaced.
"""
