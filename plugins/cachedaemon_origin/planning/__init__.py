"""`cachedaemon plan`: what a site would save, from formulas or from its own access log.

May import `delivery` and `access`, to run the real scheduler on caches as the origin deals them.
"""
