"""Running as a service: the process, its log, its metrics, and its systemd unit.

May import `network` and `storage`.
"""
