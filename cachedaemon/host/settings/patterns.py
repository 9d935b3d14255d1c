"""Patterns that choose catalog paths, written as in a .gitignore file."""

import re
from collections.abc import Collection, Iterable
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
        self._spec = GitIgnoreSpec.from_lines(
            _as_typed(form).replace("\n", _BREAK)
            for line in lines
            # A break at the end may be part of a name, or left over from a file of settings.
            for form in dict.fromkeys([line.rstrip("\n"), line])
        )

    def __bool__(self) -> bool:
        return any(pattern.include is not None for pattern in self._spec.patterns)

    def unused(self, paths: Collection[str]) -> list[str]:
        """The patterns, other than exceptions, that fit none of these."""
        wanted = (line for line in self._lines if not line.startswith("!"))
        return [line for line in wanted if not any(map(Patterns([line]).matches, paths))]

    def matches(self, path: str) -> bool:
        return self._spec.match_file(path.replace("\n", _BREAK))


def _as_typed(line: str) -> str:
    """People name paths as a shell would, and a lone pattern is never a comment."""
    if line in _EVERYTHING:
        return "*"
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
