"""The units that everything else counts in: cells, blocks, masks and packet kinds. No I/O.

Imports nothing of ours.
"""
