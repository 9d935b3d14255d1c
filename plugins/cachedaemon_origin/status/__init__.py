"""The status page of an origin."""
