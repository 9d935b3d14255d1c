"""Any exception as one line that names the cause and, where we know it, the mend."""

import errno
import os

from cachedaemon.errors import PeerError, UserError
from cachedaemon.host.printable import printable

_MENDS = {
    errno.EACCES: "check the permissions, or run as the user who owns it",
    errno.EADDRINUSE: "stop whatever listens there, or choose another port",
    errno.EADDRNOTAVAIL: "use an address of this machine",
    errno.EDQUOT: "free some space or raise the quota",
    errno.EMFILE: "raise the limit on open files",
    errno.ENOENT: "check the path",
    errno.ENOSPC: "free some space",
    errno.ENOTDIR: "check the path",
    errno.EROFS: "choose a folder that can be written to",
}


def debugging() -> bool:
    """Whether the user asked for tracebacks and detailed logs."""
    return os.environ.get("CACHEDAEMON_DEBUG", "") not in ("", "0")


def main_cause(error: BaseException) -> BaseException:
    """The member of a nested exception group that best tells the user what happened."""
    if not isinstance(error, BaseExceptionGroup):
        return error
    causes = [main_cause(member) for member in error.exceptions]
    return min(causes, key=lambda c: (not isinstance(c, UserError), not isinstance(c, OSError)))


def describe(error: BaseException) -> str:
    match main_cause(error):
        case UserError() as cause:
            line = str(cause)
        case PeerError() as cause:
            line = f"the other end broke the protocol: {cause}; check that the versions match"
        case OSError() as cause:
            line = _describe_system_error(cause)
        case MemoryError():
            line = "out of memory; free some and try again"
        case cause:
            line = (
                f"internal error ({type(cause).__name__}: {cause}); "
                "please report it, with the output under CACHEDAEMON_DEBUG=1"
            )
    return printable(line)


def _describe_system_error(error: OSError) -> str:
    line = error.strerror or str(error) or type(error).__name__
    if error.filename is not None:
        line = f"{error.filename}: {line}"
    mend = _MENDS.get(error.errno or 0)
    return f"{line}; {mend}" if mend else line
