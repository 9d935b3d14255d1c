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

    def for_silence(self, device: str, now: float) -> Demote:
        """An outage silences everyone. Whoever hears this is back, so at first it is brief."""
        return self._next(device, "it stopped reporting", now, least=0)

    def for_slowness(self, device: str, reason: str, now: float) -> Demote:
        """Each try by a device that is still slow wastes the packets sent to it."""
        return self._next(device, reason, now, least=1)

    def _next(self, device: str, reason: str, now: float, least: int) -> Demote:
        place, back_at = self._last.get(device, (0, -math.inf))
        place = least if now > back_at + _FORGIVE_SECONDS else min(place + 1, len(_SECONDS) - 1)
        self._last[device] = place, now + _SECONDS[place]
        return Demote(reason, _SECONDS[place])
