"""What the device keeps on disk: cached cells, its database and its copy of the manifest.

May import none of the other folders of `device`.
"""
