"""Which paths of a catalog the operator wants published."""

import re
from collections.abc import Sequence

from cachedaemon.host.settings.patterns import Patterns
from cachedaemon_origin.source import SIDE_FOLDER

# What marks a path as a temporary one. Of that, only the group `name` is in its final path.
_TEMPORARY = re.compile(
    r"""
      (?<![^/]) (?: \.~tmp~ | \.rsync-partial ) /
    | \.download /                                                 # Safari
    | \. (?: part | partial | crdownload | opdownload ) \Z
    | (?<![^/]) \. (?: com\.google\.Chrome | org\.chromium\.Chromium ) \. \w{6} \Z
    # rsync adds six random characters. A word or a number, as in `.env.sample`, is not taken for
    # them; one time in a hundred that is wrong, and the file is held back as being open.
    | (?<![^/]) \. (?P<name> [^/]+ ) \. (?! [a-z]*[0-9]*\Z ) [A-Za-z0-9]{6} \Z
    """,
    re.VERBOSE,
)


class Selection:
    """A file is published if it fits `include`, or that is empty, and does not fit `exclude`.

    A temporary file also needs a pattern that asks for it: one that would not fit its final name.
    """

    def __init__(self, include: Sequence[str] = (), exclude: Sequence[str] = ()) -> None:
        self._include = Patterns(include) if include else None
        self._exclude = Patterns(exclude) if exclude else None
        # A pattern like `!drafts/final` can bring back a file from any excluded folder.
        self._has_exceptions = any(line.startswith("!") for line in exclude)
        exceptions = [line[1:] for line in exclude if line.startswith("!")]
        self._asking = [Patterns([line]) for line in (*include, *exceptions)]

    def accepts(self, path: str) -> bool:
        if _is_reserved(path):
            return False
        if _TEMPORARY.search(path):
            final = _TEMPORARY.sub(r"\g<name>", path)
            if not any(p.matches(path) and not p.matches(final) for p in self._asking):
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
