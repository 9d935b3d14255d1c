"""`cachedaemon plan`: what a site would save, from formulas or from its own access log.

May import `delivery`, to run the real scheduler.
"""
