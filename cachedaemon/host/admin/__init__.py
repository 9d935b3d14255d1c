"""The Unix socket through which a command reaches its running daemon.

May import `storage`.
"""
