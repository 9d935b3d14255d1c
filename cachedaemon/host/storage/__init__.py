"""Files that must survive a crash: state folders, databases and the identity.

May import none of the other folders of `host`.
"""
