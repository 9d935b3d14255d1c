"""The origin: it publishes a catalog and delivers it in coded rounds."""
