"""The bodies that this device follows, from their first slice until they are files."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from cachedaemon.device.files.arrival import Arrival, Means
from cachedaemon.device.files.packed.costs import Costs
from cachedaemon.device.stats import TransferStats
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.errors import PeerError, UserError
from cachedaemon.protocol.arrivals import Head, verify
from cachedaemon.protocol.manifest import Entry
from cachedaemon.protocol.on_demand import FetchAnswer

AskOn = Callable[[], Awaitable[FetchAnswer | None]]
"""Asks the origin for the same path until the manifest shows the outcome."""

# Afterwards, neighbours or a second attempt may still want the slices.
_LINGER_SECONDS = 60.0
_LOOK_SECONDS = 1.0


class Arriving:
    def __init__(self, catalog: ManifestCopy, costs: Costs, means: Means) -> None:
        self._catalog, self._costs, self._means, self.tokens = catalog, costs, means, means.tokens
        self._staging, self._uplink = means.parts.staging, means.uplink
        self._arrivals: dict[bytes, Arrival] = {}
        self._new: asyncio.Queue[tuple[Arrival, AskOn]] = asyncio.Queue()

    def stats(self) -> list[TransferStats]:
        return [
            TransferStats(each.head.path, each.head.size or each.bytes_done, each.bytes_done)
            for each in self._arrivals.values()
            if each.readers and not each.file.settled.is_set()
        ]

    def head_in(self, answer: FetchAnswer) -> Head | None:
        """None if it is better to wait for the whole."""
        if not self._uplink.client:
            return None
        try:
            head = verify(answer.arrival, Head, self._uplink.fetched_key)
        except PeerError:
            return None
        # An origin that has lost its copy fetches the same bytes again, and the site may have them.
        listed = self._catalog.manifest.entries.get(head.path)
        if not listed or head.size not in (None, listed.content.size):
            return head
        return None if self._costs.of(listed.content) < listed.content.size / 2 else head

    def follow(self, head: Head, ask_on: AskOn) -> Arrival:
        known = self._arrivals.get(head.token)
        if not known:
            listed = self._catalog.manifest.entries.get(head.path)
            file = self._staging.begin_slices(head, listed.content if listed else None)
            known = Arrival(head, file, self._means)
            self._arrivals[head.token] = known
            self._new.put_nowait((known, ask_on))
        return known

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            while True:
                group.create_task(self._see_through(*await self._new.get()))

    async def _see_through(self, arrival: Arrival, ask_on: AskOn) -> None:
        try:
            with suppress(OSError, UserError):
                if entry := await self._outcome(arrival, ask_on):
                    await self._hand_over(arrival, entry)
            arrival.file.settled.set()
            await asyncio.sleep(_LINGER_SECONDS)
            while arrival.readers:
                await asyncio.sleep(_LOOK_SECONDS)
        finally:
            del self._arrivals[arrival.head.token]
            await arrival.stop()
            self._staging.end_slices(arrival.file)

    async def _outcome(self, arrival: Arrival, ask_on: AskOn) -> Entry | None:
        """The path's entry, once the origin's download is over."""
        while True:
            answer = await ask_on()
            entry = self._catalog.manifest.entries.get(arrival.head.path)
            if answer or not arrival.readers or (entry and entry.content != arrival.file.replaces):
                return entry
            await asyncio.sleep(_LOOK_SECONDS)  # The origin is away.

    async def _hand_over(self, arrival: Arrival, entry: Entry) -> None:
        if await arrival.is_published_as(entry):
            arrival.entry = entry
        elif entry.content == arrival.file.replaces or self._is_superseded(arrival):
            return
        # The slices of a download that broke off count too, where they match the new block hashes.
        await arrival.wind_up()
        if arrival.bytes_done:
            await self._staging.adopt(arrival.file, entry.content)
            self._means.streamer.keep_open(entry)

    def _is_superseded(self, arrival: Arrival) -> bool:
        same = (each for each in self._arrivals.values() if each.head.path == arrival.head.path)
        return max(same, key=lambda each: each.bytes_done) is not arrival
