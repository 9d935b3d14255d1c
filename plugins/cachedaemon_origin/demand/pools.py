"""Which devices share with each other, how often each is on, and how much they hold together."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from cachedaemon.cells.seeds import scheme_of, seed_from, word_of
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.host.tasks import in_thread
from cachedaemon.levels.pool import Member, Sample
from cachedaemon.protocol.encoding import decode, encode
from cachedaemon.protocol.limits import MAX_NEIGHBOURS
from cachedaemon.protocol.manifest import Manifest
from cachedaemon_origin.catalog.served import Catalog
from cachedaemon_origin.delivery.backlog import Peer
from cachedaemon_origin.stats import PoolStats

_DAY = 86400.0
_HALF_LIFE, _FORGOTTEN_AFTER = 7 * _DAY, 30 * _DAY
# A newcomer is taken to have been on for this long.
_TRUSTED_SECONDS = 3600.0
_LOOK_SECONDS, _SAVE_SECONDS = 2.0, 600.0
_DEVICES_MEASURED_A_SECOND = 20

_Seconds = Annotated[float, Meta(ge=0, le=1e12)]


class Present(NamedTuple):
    network: str | None
    """Where it shares, if it does."""
    peer: Peer


class _Presence(Struct, array_like=True):
    network: str
    scheme: int
    word: int
    cache_size: Annotated[int, Meta(ge=0)]
    on: _Seconds = _TRUSTED_SECONDS
    off: _Seconds = 0.0
    """Both count only the time in which some device of its network was connected."""
    absent_for: _Seconds = 0.0

    def member(self) -> Member:
        presence = round(self.on / max(self.on + self.off, 1), 1)
        return Member(seed_from(self.scheme, self.word), self.cache_size, presence)


class Pools:
    def __init__(
        self,
        state: Path,
        catalog: Catalog,
        connected: Callable[[], Mapping[str, Present]],
        revoked: Callable[[], Collection[str]],
    ) -> None:
        self.stats: list[PoolStats] = []
        self._file = StateFile(
            state / "presence",
            title="presence",
            if_damaged="measuring anew how often devices are on",
        )
        self._catalog = catalog
        self._connected, self._revoked = connected, revoked
        self._records = self._file.load(_parse) or {}
        self._not_sharing: set[str] = set()

    def members(self, device: str) -> tuple[Member, ...]:
        """The device's pool, with those that are off. Empty if it shares with nobody."""
        self._enrol(connected := self._connected())
        if device not in connected or not (network := connected[device].network):
            return ()
        pool = [each.member() for each in self._records.values() if each.network == network]
        pool.sort(key=lambda member: (-member.presence, member.seed))
        return tuple(pool[: MAX_NEIGHBOURS + 1]) if len(pool) > 1 else ()

    def count(self, seconds: float) -> None:
        """This much time has passed, with the devices as they are now."""
        self._enrol(connected := self._connected())
        # A device says that it shares a moment after it has connected, so once is not enough.
        before = self._not_sharing
        self._not_sharing = {device for device, each in connected.items() if not each.network}
        for device in (*(before & self._not_sharing), *(self._revoked() if self._records else ())):
            self._records.pop(device, None)
        in_use, kept = {each.network for each in connected.values()}, 0.5 ** (seconds / _HALF_LIFE)
        for device, record in list(self._records.items()):
            on = device in connected
            if record.network in in_use:
                record.on = record.on * kept + (seconds if on else 0)
                record.off = record.off * kept + (0 if on else seconds)
            record.absent_for = 0 if on else record.absent_for + seconds
            if record.absent_for > _FORGOTTEN_AFTER:
                del self._records[device]

    async def run(self) -> None:
        counted_at = saved_at = time.monotonic()
        try:
            while True:
                await asyncio.sleep(_LOOK_SECONDS + len(self._records) / _DEVICES_MEASURED_A_SECOND)
                self.count((now := time.monotonic()) - counted_at)
                counted_at = now
                await self._measure()
                if now > saved_at + _SAVE_SECONDS:
                    saved_at = now
                    await self.save()
        finally:
            await self.save()

    async def save(self) -> None:
        if self._records or self._file.path.exists():
            with suppress(OSError):  # It is measured anew.
                await in_thread(self._file.save, [encode(self._records)])

    def _enrol(self, connected: Mapping[str, Present]) -> None:
        for device, (network, peer) in connected.items():
            if network:
                facts = network, scheme_of(peer.seed), word_of(peer.seed), peer.cache_size
                record = self._records.setdefault(device, _Presence(*facts))
                record.network, record.scheme, record.word, record.cache_size = facts

    async def _measure(self) -> None:
        connected = self._connected()
        pools: defaultdict[str, list[Peer | None]] = defaultdict(list)
        for device, record in self._records.items():
            pools[record.network].append(connected[device].peer if device in connected else None)
        self.stats = await in_thread(_measured, self._catalog.manifest, pools) if pools else []


def _measured(manifest: Manifest, pools: Mapping[str, list[Peer | None]]) -> list[PoolStats]:
    numbers, rows = manifest.numbers, []
    sample = Sample(manifest.stock_sizes, lambda place: manifest.contents[int(numbers[place])].id)
    for network, devices in sorted(pools.items()):
        peers = [peer for peer in devices if peer]
        levels = [peer.levels.at(numbers[sample.places]) for peer in peers]
        held = sample.held([peer.seed for peer in peers], levels)
        rows.append(PoolStats(network, len(devices), len(peers), held))
    return rows


def _parse(body: bytes) -> dict[str, _Presence]:
    records = decode(body, dict[str, _Presence])
    for record in records.values():
        record.member()  # Checks its seed.
    return records
