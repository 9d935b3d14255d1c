"""What both status pages use: the server, its guards, the style sheet and the script.

May import `host`.
"""
