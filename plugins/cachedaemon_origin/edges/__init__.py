"""One catalog at many sites: `origin publish` stores it signed, and each edge follows it.

May import `catalog`.
"""
