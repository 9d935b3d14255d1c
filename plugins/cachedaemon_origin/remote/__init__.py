"""Catalogs that lie on another machine: in a bucket, or on a web server.

May import none of the origin's other folders.
"""
