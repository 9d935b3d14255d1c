"""How long to wait for a shared link that has stopped, and how often to look for it. No I/O.

Devices usually lose their link together, and over HTTPS each then costs as much as all did. So
they first wait. A link that returns and brings nothing earns no new wait, and every request ends.
"""

import math

_SHORTEST_RETRY, _LONGEST_RETRY = 0.2, 5.0
# Noticing that the link is back adds at most this part to an outage.
_RETRY_FRACTION = 0.1


class Outage:
    def __init__(self, patience: float, now: float) -> None:
        self.wait_until = -math.inf
        """Until then, only what cannot wait goes over HTTPS."""
        self._patience, self._since = patience, now
        self._ended_at: float | None = None
        self._received: int | None = None

    def end(self, now: float, received: int) -> None:
        """The link works. `received` counts all that packets have ever brought."""
        self._ended_at = now
        self._received = received if self.wait_until > -math.inf else None

    def begin(self, now: float, received: int) -> None:
        """The link does not work. If it never has, there is nothing to wait for."""
        if self._ended_at is None:
            return
        if received != self._received or now - self._ended_at > self._patience:
            self._since, self.wait_until = now, now + self._patience
        self._ended_at = None

    def retry_seconds(self, now: float) -> float:
        return min(max(_RETRY_FRACTION * (now - self._since), _SHORTEST_RETRY), _LONGEST_RETRY)
