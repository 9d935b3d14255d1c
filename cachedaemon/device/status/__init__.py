"""The status page of a device."""
