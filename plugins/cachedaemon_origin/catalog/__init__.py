"""From the files of a source to a signed manifest, kept current.

May import none of the origin's other folders.
"""
