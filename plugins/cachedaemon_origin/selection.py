"""Which paths of a catalog the operator wants published."""

from collections.abc import Sequence

from cachedaemon.host.settings.patterns import Patterns
from cachedaemon_origin.source import SIDE_FOLDER


class Selection:
    """A file is published if it fits `include`, or that is empty, and does not fit `exclude`."""

    def __init__(self, include: Sequence[str] = (), exclude: Sequence[str] = ()) -> None:
        self._include = Patterns(include) if include else None
        self._exclude = Patterns(exclude) if exclude else None
        # A pattern like `!drafts/final` can bring back a file from any excluded folder.
        self._has_exceptions = any(line.startswith("!") for line in exclude)

    def accepts(self, path: str) -> bool:
        if _is_reserved(path):
            return False
        if self._exclude is not None and self._exclude.matches(path):
            return False
        return self._include is None or self._include.matches(path)

    def rules_out(self, folder: str) -> bool:
        """Whether nothing below `folder` can be accepted, so that it need not be looked at."""
        if _is_reserved(folder):
            return True
        if self._exclude is None or self._has_exceptions:
            return False
        return self._exclude.matches(folder + "/")


def _is_reserved(path: str) -> bool:
    return path.partition("/")[0] == SIDE_FOLDER
