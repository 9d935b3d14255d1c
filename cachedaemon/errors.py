"""Whose fault a failure is. Any other exception is a bug of ours."""


class UserError(Exception):
    """Something the user or operator can mend. The text is one line: the cause, then the mend."""


class SettingsError(UserError):
    """Starting again with the same settings cannot help, so it exits as for wrong usage."""


class PeerError(Exception):
    """The other end of a connection broke the protocol."""
