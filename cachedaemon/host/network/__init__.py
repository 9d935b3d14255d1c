"""Sockets: HTTPS to an origin, WebSockets, multicast, serving HTTP, and keeping to a rate.

May import `storage`.
"""
