"""How long a device that could not keep up stays off its link. No I/O."""

import math

from cachedaemon.protocol.messages import Demote

_SECONDS = (1, 30, 60, 120, 240, 480, 900)
# A device that has been back for this long starts again at the shortest.
_FORGIVE_SECONDS = 600.0


class Demotions:
    def __init__(self) -> None:
        self._last: dict[str, tuple[int, float]] = {}
        """Each device's place in `_SECONDS`, and when it could return."""

    def next(self, device: str, slowness: str | None, now: float) -> Demote:
        """`slowness` says how it fell behind, or is None if it fell silent. An outage silences
        everyone, so that costs little at first. A slow device wastes packets at each try."""
        least = 1 if slowness else 0
        place, back_at = self._last.get(device, (0, -math.inf))
        place = least if now > back_at + _FORGIVE_SECONDS else min(place + 1, len(_SECONDS) - 1)
        self._last[device] = place, now + _SECONDS[place]
        return Demote(slowness or "it stopped reporting", _SECONDS[place])
