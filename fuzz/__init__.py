"""Fuzz targets for all that reads a peer's bytes. `make fuzz` runs them."""
