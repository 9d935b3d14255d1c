"""The operator's word on popularity: `--weight PATTERN=N` and `--half-life`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cachedaemon.errors import UserError
from cachedaemon.host.settings.option_kinds import TIME, Kind
from cachedaemon.host.settings.patterns import PATTERN, Patterns

_MOST = 1_000_000


class Weight(NamedTuple):
    pattern: str
    factor: float

    def __str__(self) -> str:
        return f"{self.pattern}={self.factor:f}".rstrip("0").rstrip(".")


class Factors:
    """The last weight whose pattern fits a path decides. Without one, its factor is 1."""

    def __init__(self, weights: Sequence[tuple[str, float]]) -> None:
        self._rules = [(Patterns([pattern]), factor) for pattern, factor in reversed(weights)]
        self._known: dict[str, float] = {}

    def of(self, paths: Sequence[str]) -> list[float]:
        """Matching is slow, so the answers are remembered until the next call."""
        if not self._rules:
            return [1.0] * len(paths)
        known = self._known
        self._known = {path: known[path] if path in known else self._match(path) for path in paths}
        return [self._known[path] for path in paths]

    def _match(self, path: str) -> float:
        return next((factor for patterns, factor in self._rules if patterns.matches(path)), 1.0)


def _parse_weight(word: str) -> Weight:
    pattern, _, number = (part.strip() for part in word.rpartition("="))
    # As with sizes, a comma before three digits could mean thousands, and is refused.
    if not pattern or not re.fullmatch(r"[0-9]+(,[0-9]{1,2})?|[0-9]*\.[0-9]{1,6}", number):
        raise UserError(f"{word!r} is not a weight; write it like news/=10 or *.iso=0.5")
    if (factor := float(number.replace(",", "."))) > _MOST:
        raise UserError(f"{word!r} is too great a weight; give a number from 0 to {_MOST}")
    if pattern.startswith("!"):
        raise UserError(f"{word!r} fits no file; for an exception, add a later weight of 1")
    return Weight(PATTERN.parse(pattern), factor)


def _parse_half_life(word: str) -> float:
    if (seconds := float(TIME.parse(word))) < 1:
        raise UserError(f"{word!r} is too short to remember a request; give a time like 7d")
    return seconds


WEIGHT = Kind("PATTERN=N", _parse_weight)
HALF_LIFE = TIME._replace(parse=_parse_half_life)
