"""File sync and CDN caching for many devices behind one narrow link.

This is the core. It imports no plugin, and finds their verbs by entry point.
"""
