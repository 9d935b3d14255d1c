"""The device's database, its copy of the manifest, and what it knows of its disks.

May import none of the other folders of `device`.
"""
