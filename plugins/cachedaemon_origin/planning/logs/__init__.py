"""Access logs: from a file's `text`, through `tables` and `records`, to the arrays of a `log`.

`formats` is the data: the lines that servers write, and the names that they give their fields.
Imports nothing else of the origin.
"""
