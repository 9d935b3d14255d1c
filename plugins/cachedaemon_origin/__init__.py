"""The origin: it publishes a catalog and delivers it in coded rounds.

`origin.py` joins the parts, and `server.py` runs them. Every folder here may import `settings`,
`stats`, `source`, `selection` and `keys`, and the core apart from `device`.
"""
