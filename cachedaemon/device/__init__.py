"""The daemon on each device: it fills a cache, decodes packets and writes whole files.

`device.py` joins the parts, and `daemon.py` runs them. Every folder here may import `settings`,
`stats` and `uplink`, and the core apart from `cli` and `doctor`.
"""
