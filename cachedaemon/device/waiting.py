"""How long a user's request waits for an origin that is away.

The table of wants would wait for ever. So a request runs one of these watches beside its work, and
ends when the watch raises.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterable
from contextlib import suppress
from typing import Any

from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.admin.server import Progress
from cachedaemon.host.network.origin_client import NETWORK_ERRORS
from cachedaemon.host.tasks import running, wait_for
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import is_among

# From the device's start: until it has reached the origin, and until its neighbours are back from
# the same power cut.
_CONNECT_SECONDS, START_SECONDS = 3.0, 10.0
LOOK_SECONDS, _REPORT_SECONDS = 0.25, 0.5
DEFAULT_PATIENCE = 45.0
LONGEST_PACKING_SECONDS = 600.0


class OriginAway(UserError):
    pass


async def known_catalog(catalog: ManifestCopy, uplink: Uplink, patience: float) -> PackedManifest:
    """A device that is just starting gets a moment to bring it up to date."""
    while uplink.client is None:
        is_starting = time.monotonic() < uplink.started_at + _CONNECT_SECONDS and not uplink.trouble
        if catalog.manifest.version and not is_starting:
            break
        if uplink.seconds_away > min(patience, START_SECONDS):
            raise OriginAway(uplink.why_away())
        await wait_for(uplink.changed.next(), LOOK_SECONDS)
    return catalog.manifest


async def catch_up(catalog: ManifestCopy, uplink: Uplink) -> None:
    """For work on the whole catalog: fetches the changes that the device has not been told of."""
    if catalog.lags and uplink.client:
        with suppress(*NETWORK_ERRORS):
            async with asyncio.timeout(START_SECONDS):
                await catalog.update(uplink.client)


async def watch_progress(
    uplink: Uplink, progress: Callable[[], object], patience: Callable[[], float]
) -> None:
    """Raises `OriginAway` once `progress` has stood still without an origin for `patience`."""
    last, moved_at = progress(), time.monotonic()
    while uplink.client or time.monotonic() - moved_at <= patience():
        was_connected = bool(uplink.client)
        await (uplink.changed.next().wait() if was_connected else asyncio.sleep(LOOK_SECONDS))
        if last != (last := progress()) or was_connected:
            moved_at = time.monotonic()
    raise OriginAway(uplink.why_away())


class PackingWait:
    """Waiting for an origin that is about to publish a cheaper form of a file."""

    def __init__(self, catalog: ManifestCopy, uplink: Uplink) -> None:
        self.waiting = 0
        """How many files and fills wait now."""
        self._catalog, self._uplink = catalog, uplink

    def pending_bytes(self, contents: Iterable[Content]) -> int:
        runs = self._catalog.manifest.pending
        return sum(c.size for c in contents if is_among(c.number, runs)) if runs else 0

    async def until_packed(self, content: Content, deadline: float) -> None:
        await self._while(
            lambda: is_among(content.number, self._catalog.manifest.pending), deadline
        )

    async def until_all_packed(self, check: Callable[[], None]) -> None:
        """All that is pending now. `check` may raise to stop the wait."""
        newest = max((last for _, last in self._catalog.manifest.pending), default=-1)

        def is_pending() -> bool:
            check()
            return any(first <= newest for first, _ in self._catalog.manifest.pending)

        await self._while(is_pending, time.monotonic() + LONGEST_PACKING_SECONDS)

    async def _while(self, is_pending: Callable[[], bool], deadline: float) -> None:
        self.waiting += 1
        try:
            while self._uplink.client and time.monotonic() < deadline and is_pending():
                if self._catalog.lags:
                    self._uplink.heed()
                await wait_for(self._catalog.changed.next(), min(1, deadline - time.monotonic()))
        finally:
            self.waiting -= 1


async def attend(
    uplink: Uplink,
    work: Coroutine[Any, Any, None],
    progress: Progress,
    report: Callable[[], dict[str, Any]],
    patience: float,
) -> None:
    """Does a command's work, and reports on it meanwhile."""

    async def keep_reporting() -> None:
        while True:
            await asyncio.sleep(_REPORT_SECONDS)
            progress(report() | waiting_note(uplink))

    watch = watch_progress(uplink, report, lambda: 1 if uplink.refused else patience)
    async with running(keep_reporting(), watch):
        await work
    progress(report())


def waiting_note(uplink: Uplink) -> dict[str, str]:
    return {"waiting": uplink.trouble} if uplink.trouble and not uplink.client else {}
