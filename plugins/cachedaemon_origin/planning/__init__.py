"""`cachedaemon plan`: what a site would save, from formulas or from its own access log."""
