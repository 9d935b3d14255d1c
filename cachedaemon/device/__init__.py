"""The daemon on each device: it fills a cache, decodes packets and writes whole files."""
