"""Telling the origin what it cannot see: where delivered bytes came from, and what is wrong.

Only changes are told, so an idle device sends nothing.
"""

import math
import time

from cachedaemon.device.stats import Counters
from cachedaemon.device.uplink import Uplink
from cachedaemon.host.tasks import wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.messages import (
    MAX_TEXT,
    MAX_TROUBLES,
    UNPACKED,
    Delivered,
    Source,
    Troubled,
)

LOOK_SECONDS = 1.0
GAP_SECONDS = 10.0
"""The least time between two messages of one kind."""
# `Listen` carries the link's trouble, and the origin's is over once there is a connection.
_TOLD_OTHERWISE = ("link", "origin")


def delivered_by_source(counters: Counters) -> dict[str, int]:
    return {
        Source.CACHE.value: counters.bytes_from_cache,
        Source.FILES.value: counters.bytes_from_output,
        Source.NEIGHBOURS.value: counters.bytes_from_neighbours,
        Source.COMPRESSION.value: counters.bytes_from_compression,
        Source.DIFFERENCES.value: counters.bytes_from_differences,
        Source.LINK.value: counters.bytes_from_packets + counters.bytes_from_https,
    }


class Bulletin:
    def __init__(self, uplink: Uplink, counters: Counters, troubles: Troubles) -> None:
        self._uplink, self._counters, self._troubles = uplink, counters, troubles
        self._told = delivered_by_source(counters)

    async def run(self) -> None:
        while True:
            await self._uplink.connected()
            await self._tell_while_connected()
            # The origin has counted by itself some of what is untold. To tell it on the next
            # connection would count that twice. It never sees what unpacking gains.
            unseen = {source.value: self._told[source] for source in UNPACKED}
            self._told = delivered_by_source(self._counters) | unseen

    async def _tell_while_connected(self) -> None:
        self._uplink.send(Delivered({}))  # The origin then knows that it need not guess.
        told_troubles: list[str] = []
        bytes_due = troubles_due = -math.inf
        while self._uplink.client:
            now, seen = time.monotonic(), delivered_by_source(self._counters)
            if seen != self._told and now >= bytes_due:
                news = {source: size - self._told[source] for source, size in seen.items()}
                self._uplink.send(Delivered({s: size for s, size in news.items() if size > 0}))
                self._told, bytes_due = seen, now + GAP_SECONDS
            troubles = list(map(_fit, self._troubles.all(but=_TOLD_OTHERWISE)[:MAX_TROUBLES]))
            if troubles != told_troubles and now >= troubles_due:
                self._uplink.send(Troubled(troubles))
                told_troubles, troubles_due = troubles, now + GAP_SECONDS
            await wait_for(self._uplink.changed.next(), LOOK_SECONDS)


def _fit(trouble: str) -> str:
    """A file's name need not be UTF-8, but a message must."""
    return trouble.encode(errors="replace").decode()[:MAX_TEXT]
