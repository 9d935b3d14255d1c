"""When a device is told that the catalog has changed. No I/O.

Most misses are no concern of most devices. So the changes to what is fetched on demand pile up for
a device that can lag, and reach it as one: when it asks for something, or else rarely.
"""

import math
from dataclasses import dataclass, field

from cachedaemon.host.network.pacing import Allowance
from cachedaemon.protocol.messages import HEED_SECONDS, CatalogChanged
from cachedaemon_origin.catalog.served import Edition

_LONGEST_LAG = 3600.0
# If the origin goes away, a device can get from its neighbours only the files that it knows of. So
# one that shares is also told whenever the misses pause, a few times running and then at this pace.
_SHARER_SECONDS, _SHARER_BURST, PAUSE_SECONDS = 300.0, 5, 1.0
# More than this is fetched by the device, so that it is merged and waits for its turn on the link.
_CARRIED_BYTES, _CARRIED_CHANGES = 8192, 4


@dataclass
class Announcements:
    """One device's."""

    told: int = 0
    can_lag: bool = False
    shares: bool = False
    awaiting: int = 0
    """How many of its fetches are open, and take changes with the announcement."""
    _heeds_until: float = -math.inf
    _behind_since: float = math.inf
    _pauses: Allowance = field(
        default_factory=lambda: Allowance(1 / _SHARER_SECONDS, _SHARER_BURST)
    )

    def heed(self, now: float) -> None:
        self._heeds_until = now + HEED_SECONDS

    def notice(self, edition: Edition, base: int) -> CatalogChanged:
        """For a device that was last told of `base`. One that is waiting is spared a request."""
        steps = edition.log.after(base) if self.awaiting else []
        if 0 < len(steps) <= _CARRIED_CHANGES and sum(len(s.data) for s in steps) <= _CARRIED_BYTES:
            return CatalogChanged(edition.manifest.version, base, [step.data for step in steps])
        return CatalogChanged(edition.manifest.version)

    def take(self, edition: Edition, changed_at: float, now: float) -> bool:
        """Whether to tell it of this edition now. If so, it counts as told."""
        if self.told == edition.manifest.version:
            return False
        self._behind_since = min(self._behind_since, now)
        is_due = (
            not self.can_lag
            or edition.announced is None
            or edition.announced > self.told
            or now < self._heeds_until
            or now >= self._behind_since + (_SHARER_SECONDS if self.shares else _LONGEST_LAG)
            or (self.shares and now >= changed_at + PAUSE_SECONDS and self._pauses.take(now))
        )
        if is_due:
            self.told, self._behind_since = edition.manifest.version, math.inf
        return is_due
