"""Patterns that choose catalog paths, written as in a .gitignore file."""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

from cachedaemon.errors import UserError
from cachedaemon.host.settings.option_kinds import Kind, text

_EVERYTHING = (".", "/", "./")
# pathspec's regular expressions stop at a line break, so it is shown one that no path can hold.
_BREAK = "\0"


class Patterns:
    """The last pattern that fits a path decides. One that fits a folder fits all that is in it."""

    def __init__(self, lines: Iterable[str]) -> None:
        from pathspec import GitIgnoreSpec

        self._lines = lines = list(lines)
        spec = GitIgnoreSpec.from_lines(form for line in lines for form in _forms(line))
        # The spec's own matching lets a pattern for files outrank a later one for their folder.
        self._last_first = [each for each in spec.patterns if each.include is not None][::-1]

    def __bool__(self) -> bool:
        return bool(self._last_first)

    def unused(self, paths: Collection[str]) -> list[str]:
        """The patterns, other than exceptions, that fit none of these."""
        wanted = (line for line in self._lines if not line.startswith("!"))
        return [line for line in wanted if not any(map(Patterns([line]).matches, paths))]

    def may_fit_in(self, folder: str) -> bool:
        """False only if no path in it can match. It ends in a slash, or is empty for the top."""
        for line in (_as_typed(line) for line in self._lines if not line.startswith("!")):
            is_anchored = "/" in line.rstrip()[:-1]
            start = re.split(r"[*?[\\\s]", line.removeprefix("/"))[0] if is_anchored else ""
            if folder.startswith(start) or start.startswith(folder):
                return True
        return False

    def matches(self, path: str) -> bool:
        path = path.replace("\n", _BREAK)
        for pattern in self._last_first:
            if pattern.match_file(path):
                return bool(pattern.include)
        return False


def _forms(line: str) -> Iterator[str]:
    """What pathspec must be given for one of our patterns."""
    # A break at the end may be part of a name, or left over from a file of settings.
    for typed in dict.fromkeys([line.rstrip("\n"), line]):
        yield (form := _as_typed(typed).replace("\n", _BREAK))
        if form.endswith("/*"):  # Some versions stop short of what is in the folders that it fits.
            yield f"{form}/"


def _as_typed(line: str) -> str:
    """People name paths as a shell would, and a lone pattern is never a comment."""
    if line in _EVERYTHING:
        return "*"
    if line.removeprefix("!") in _EVERYTHING:
        return "!*"
    if line.startswith(("./", "!./")):
        return line.replace("./", "/", 1)
    return "\\" + line if line.startswith("#") else line


def _parse(word: str) -> str:
    line: str = text("PATTERN").parse(word)
    with suppress(ValueError, re.error):
        if Patterns([line]):
            return line
    raise UserError(f"{word!r} is not a pattern; write it like *.mp4 or films/, and a [ as \\[")


PATTERN = Kind("PATTERN", _parse)
