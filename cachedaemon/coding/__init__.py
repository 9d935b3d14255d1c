"""Placement, planning and codes. Nothing here does I/O."""
