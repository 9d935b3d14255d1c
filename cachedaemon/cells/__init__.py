"""The units that everything else counts in: cells, blocks, masks, seeds and packet kinds.

May import `errors`.
"""
