"""Getting blocks, by whichever way is open, and checking each against the manifest.

The order is the cache, neighbours, rounds, HTTPS. Only a window of each file is wanted at a time,
so memory does not grow with file size. A block that fails its hash is put together again without a
suspect neighbour, and in the end fetched whole over HTTPS.
"""

import asyncio
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice
from operator import methodcaller

from msgspec.structs import replace

from cachedaemon.cells.geometry import BLOCK_BYTES, block_size, mask_size
from cachedaemon.device.receiving.assembler import Assembler, Key
from cachedaemon.device.receiving.https_fetcher import HttpsFetcher
from cachedaemon.device.receiving.nearby import Nearby
from cachedaemon.device.receiving.neighbour_blocks import NeighbourBlocks
from cachedaemon.device.receiving.pace import Pace
from cachedaemon.device.receiving.staging import Staging
from cachedaemon.device.receiving.transfer import Transfer, Unavailable
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.cache import Cache
from cachedaemon.device.uplink import Uplink
from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import limits, messages
from cachedaemon.protocol.manifest import Content
from cachedaemon.protocol.messages import Deadline, Link, Span
from cachedaemon.protocol.portions import stretches
from cachedaemon.protocol.sharing import Stage

# Three full portions: one being reported on, one being sent, one being planned.
WINDOW_BLOCKS = 768
_TOP_UP_BLOCKS = 32
_MOST_BLOCKS = limits.MAX_WANTED_BLOCKS // 2
_SPANS_IN_A_MESSAGE = 4096
_ASK_SECONDS = 0.01


@dataclass(eq=False)
class _Need:
    transfer: Transfer
    unasked: Iterator[int]
    urgent: bool
    gather: bool
    requested: bool
    pace: Pace | None
    asked: set[int] = field(default_factory=set)
    exhausted: bool = False


@dataclass(slots=True)
class _Asked:
    """A block that the assembler expects."""

    level: int
    cached_bytes: int
    untouched: int
    """What it missed at first."""
    needs: list[_Need]
    direct: bool = False
    """Only HTTPS will do."""
    rejected: bool = False
    failed: bool = False
    """It has not matched its hash at least once."""


class BlockWants:
    def __init__(
        self,
        assembler: Assembler,
        staging: Staging,
        cache: Cache,
        nearby: Nearby,
        uplink: Uplink,
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        self.link: Link | None = None
        """None until the device has found out which link it hears."""
        self._waiting, self._paced_needs = False, 0
        self._nearby = nearby
        self._neighbours = NeighbourBlocks(assembler, nearby.asking, counters, self._stir)
        self._assembler, self._staging, self._cache = assembler, staging, cache
        self._uplink, self._counters = uplink, counters
        self._https = HttpsFetcher(assembler, staging, uplink, counters, troubles, self.arrived)
        self._asked: dict[Key, _Asked] = {}
        self._hungry: dict[_Need, None] = {}
        self._cancelled: list[Key] = []
        self._retimed: set[Key] = set()
        """Those whose deadlines the origin has yet to hear."""
        self._requested: dict[int, None] = {}
        """What users have asked for, until an origin can be told."""
        self._to_ask, self._to_check = asyncio.Event(), asyncio.Event()

    @property
    def busy(self) -> bool:
        return bool(self._asked)

    @property
    def is_paced(self) -> bool:
        """Whether someone is reading a file as it comes."""
        return self._paced_needs > 0

    async def run(self) -> None:
        async with running(self._https.run(), self._check_blocks()):
            while await self._to_ask.wait():
                self._to_ask.clear()
                self._ask()
                await asyncio.sleep(_ASK_SECONDS)

    async def fetch(
        self,
        transfer: Transfer,
        blocks: Iterable[int],
        *,
        urgent: bool = False,
        gather: bool = True,
        requested: bool = False,
        pace: Pace | None = None,
    ) -> None:
        """Returns once these blocks are verified. Cancelling it stops their traffic.

        Rounds go by `pace`. `urgent` is for HTTPS, neighbours and origins that know no deadlines.
        """
        unasked = (block for block in blocks if not transfer.verified[block])
        need = _Need(transfer, unasked, urgent, gather, requested, pace)
        self._feed(need)
        self._paced_needs += bool(pace)
        try:
            while need.asked or not need.exhausted:
                if transfer.failure:
                    raise transfer.failure
                await transfer.changed.next().wait()
        finally:
            self._paced_needs -= bool(pace)
            self._hungry.pop(need, None)
            for block in need.asked:
                key = (transfer.content.number, block)
                self._asked[key].needs.remove(need)
                if not self._asked[key].needs:
                    self._forget(key)
                    self._cancelled.append(key)
                elif pace:
                    self._retimed.add(key)
                self._to_ask.set()

    def retime(self, pace: Pace) -> None:
        if pace.has_moved():
            keys = (
                key for key, asked in self._asked.items() for n in asked.needs if n.pace is pace
            )
            self._retimed.update(keys)
            self._to_ask.set()

    def stages(self) -> Iterator[tuple[Key, Stage]]:
        """What neighbours may count on. Without an origin nothing is coming."""
        if self.link is not None:
            for key in self._asked:
                yield key, self._neighbours.stage(key)

    def arrived(self) -> None:
        """Call after giving cells to the assembler."""
        if self._assembler.whole:
            self._to_check.set()

    def use(self, link: Link | None, wait: bool = False) -> None:
        """The origin has just forgotten our wants, so they are all made again on this link.
        With `wait`, a shared link may soon be back, and HTTPS takes only what is urgent."""
        self.link, self._waiting = link, wait
        self._nearby.asking.online = link is not None
        self._nearby.asking.unshared = link is Link.HTTPS
        self._nearby.asking.reconsider()
        self.arrived()
        self._https.clear()
        self._cancelled.clear()
        self._send([key for key in self._asked if self._assembler.needs(key)], gather=False)

    def redirect(self, numbers: Iterable[int]) -> None:
        chosen = set(numbers)
        for key, asked in self._asked.items():
            if key[0] in chosen:
                asked.direct = True
                self._https.add(key)

    def _feed(self, need: _Need) -> None:
        self._hungry[need] = None
        self._to_ask.set()

    def _stir(self) -> None:
        self.arrived()
        self._to_ask.set()

    def _ask(self) -> None:
        withdrawn, returned = self._neighbours.for_origin()
        if self.link not in (None, Link.HTTPS):
            self._cancelled += withdrawn
        if spans := [Span(n, run.start, len(run)) for n, run in stretches(self._cancelled)]:
            self._cancelled.clear()
            for at in range(0, len(spans), _SPANS_IN_A_MESSAGE):
                self._uplink.send(messages.Cancel(spans[at : at + _SPANS_IN_A_MESSAGE]))
        for urgent in (True, False):
            if keys := [key for key in returned if self._is_urgent(key) == urgent]:
                self._send(keys, gather=False, urgent=urgent)
            keys = []
            requested, gather = [], False
            for need in [need for need in self._hungry if need.urgent == urgent]:
                if len(self._asked) >= _MOST_BLOCKS and not (urgent or need.pace):
                    continue
                del self._hungry[need]
                keys += self._top_up(need)
                requested += [need.transfer.content.number] * need.requested
                gather |= need.gather
                need.requested = need.gather = False
            if keys or requested:
                self._send(keys, gather, urgent, requested)
        if self._retimed:
            self._send([], gather=False)
        self.arrived()

    def _top_up(self, need: _Need) -> list[Key]:
        content, keys = need.transfer.content, []
        level, room = self._cache.level(content.id), WINDOW_BLOCKS - len(need.asked)
        blocks = list(islice(need.unasked, room))
        need.asked.update(blocks)
        need.exhausted = len(blocks) < room
        for block in blocks:
            key = (content.number, block)
            if key not in self._asked:
                length, cached = (
                    block_size(content.size, block),
                    self._cache.mask(content, block, level),
                )
                missing = self._assembler.expect(key, length, cached).missing
                self._asked[key] = _Asked(level, mask_size(length, cached), missing, [need])
                if self._nearby.shares:
                    self._neighbours.ask(content, block, time.monotonic())
                # The origin also hears of a block that is wholly cached, to count what was saved.
                keys += [key] * (not missing or bool(self._assembler.needs(key)))
            else:
                self._asked[key].needs.append(need)
                self._retimed.update([key] * bool(need.pace))
                keys += [key] * (need.urgent and bool(self._assembler.needs(key)))
        if need.urgent:
            self._neighbours.urge(((content.number, block) for block in blocks), time.monotonic())
        if not need.asked:
            need.transfer.changed.fire()
        return keys

    def _is_urgent(self, key: Key) -> bool:
        return any(need.urgent for need in self._asked[key].needs)

    def _forget(self, key: Key) -> None:
        del self._asked[key]
        self._neighbours.forget(key)
        self._assembler.forget(key)

    def _send(
        self, keys: list[Key], gather: bool, urgent: bool = False, requested: Iterable[int] = ()
    ) -> None:
        self._requested.update(dict.fromkeys(requested))
        if self.link is None:
            return
        shared = []
        for key in reversed(keys) if urgent else keys:
            asked = self._asked[key]
            if self.link is not Link.HTTPS and not asked.direct:
                shared.append(key)
            elif asked.direct or not self._waiting or self._is_urgent(key):
                self._https.add(key, urgent)
        spans = [span for number, run in stretches(shared) for span in self._spans(number, run)]
        numbers, self._requested = list(self._requested), {}
        deadlines = self._deadlines(shared)
        wants = [
            messages.Want(spans[part], urgent, numbers[part], gather)
            for at in range(0, max(len(spans), len(numbers), bool(deadlines)), _SPANS_IN_A_MESSAGE)
            for part in [slice(at, at + _SPANS_IN_A_MESSAGE)]
        ]
        for want in wants:
            self._uplink.send(replace(want, deadlines=deadlines) if want is wants[-1] else want)

    def _deadlines(self, new: list[Key]) -> list[Deadline]:
        """Of two readers of a block, the one that needs it sooner counts."""
        retimed, self._retimed = self._retimed & self._asked.keys(), set()
        by_pace: dict[Pace | None, list[Key]] = {}
        for key in retimed.union(new) if self.link is not Link.HTTPS else ():
            paces = [need.pace for need in self._asked[key].needs if need.pace]
            if paces or key in retimed:
                pace = min(paces, key=methodcaller("due", key[1]), default=None)
                by_pace.setdefault(pace, []).append(key)
        now = time.monotonic()
        return [
            pace.deadline(number, run, now) if pace else Deadline(number, run.start, len(run))
            for pace, keys in by_pace.items()
            for number, run in stretches(keys)
        ]

    def _spans(self, number: int, blocks: range) -> Iterator[Span]:
        run = [(number, block) for block in blocks]
        for level, same in groupby(run, lambda key: self._asked[key].level):
            keys = list(same)
            masks = list(map(self._assembler.needs, keys))
            exact = masks != [self._asked[key].untouched for key in keys]
            yield Span(*keys[0], len(keys), level, messages.join_masks(masks) if exact else b"")

    async def _check_blocks(self) -> None:
        while await self._to_check.wait():
            self._to_check.clear()
            whole, self._assembler.whole = self._assembler.whole, []
            unpaused = 0
            for key in whole:
                expected = self._assembler.partials.get(key)
                if expected and not expected.missing:
                    self._check(key, in_file=not (expected.cached or expected.memory))
                    unpaused += expected.length + 16384
                if unpaused > 4 * BLOCK_BYTES:
                    unpaused = 0
                    await asyncio.sleep(0)

    def _check(self, key: Key, in_file: bool) -> None:
        number, block = key
        asked, transfer = self._asked[key], self._staging.transfers[number]
        data = self._assembler.block(key)
        if data is None:
            lost = self._assembler.partials[key]
            asked.cached_bytes -= mask_size(lost.length, lost.missing)
            if self._nearby.shares:
                self._neighbours.ask_again(transfer.content, block, time.monotonic())
            else:
                asked.direct = True
                self._https.add(key)
        elif transfer.matches(block, data):
            for culprit in self._neighbours.culprits(key, data):
                self._nearby.condemn(culprit)
            if asked.failed:
                self._cache.compare(transfer.content.id, block, data)
            if not in_file:
                self._staging.write(number, block * BLOCK_BYTES, data)
            if not transfer.failure:
                transfer.hollow(block, data)
                self._accept(key, asked, transfer)
        elif asked.rejected:
            transfer.fail(Unavailable())
        elif not transfer.failure:
            self._counters.blocks_rejected += 1
            self._try_again(key, asked, transfer.content, data)

    def _try_again(
        self, key: Key, asked: _Asked, content: Content, wrong: bytes | bytearray
    ) -> None:
        expected, asked.failed = self._assembler.partials[key], True
        cached = expected.cached
        if not (
            self._nearby.shares and self._neighbours.mend(content, key[1], wrong, time.monotonic())
        ):
            asked.direct, asked.rejected, asked.cached_bytes = True, True, 0
            self._assembler.expect(key, expected.length, cached=0)
            self._https.add(key, urgent=True)
        elif cached != expected.cached:
            asked.cached_bytes = 0

    def _accept(self, key: Key, asked: _Asked, transfer: Transfer) -> None:
        self._counters.bytes_from_cache += asked.cached_bytes
        self._forget(key)
        transfer.accept(key[1])
        self._staging.note_progress(transfer)
        for need in asked.needs:
            need.asked.remove(key[1])
            if not need.exhausted and len(need.asked) <= WINDOW_BLOCKS - _TOP_UP_BLOCKS:
                self._feed(need)
        if self._hungry:
            self._to_ask.set()
        transfer.changed.fire()
