"""The table of all that this device wants, for downloads and fills alike. No I/O.

Each want is offered to the suppliers in turn, the cheapest first, and each says which of its cells
it will bring. Only a window of each need is in the table at a time, so memory does not grow with
file size. A download's block leaves the table once it matches its hash. A fill's block leaves it
once nothing more will come.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from cachetools import LRUCache

from cachedaemon.cells.geometry import all_cells, block_size, mask_size
from cachedaemon.device.contents.assembler import Assembler, CachedCells, only_cells
from cachedaemon.device.contents.blame import Inquiry
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.want import (
    EVERY_CELL,
    BlockFile,
    Giver,
    Key,
    Need,
    Piece,
    Supplier,
    Unavailable,
    Via,
    Want,
    count,
)
from cachedaemon.device.stats import Counters
from cachedaemon.kernels.sealing import Bytes
from cachedaemon.protocol import limits
from cachedaemon.protocol.contents import Content

# Three full portions: one being reported on, one being sent, one being planned.
WINDOW_BLOCKS = 768
_TOP_UP_BLOCKS = 32
# The origin drops a device that wants too many blocks, and hears late of those that have come. So
# windows grow only up to half of its limit. Beyond that, someone who is waiting still gets a few.
MOST_BLOCKS, _RESERVE_BLOCKS = limits.MAX_WANTED_BLOCKS // 2, limits.MAX_WANTED_BLOCKS // 4
_LEAST_WINDOW_BLOCKS = 2
_MOST_TALLIES = 4096


class Wants:
    def __init__(
        self,
        cache: CachedCells,
        assembler: Assembler,
        counters: Counters,
        to_advance: Callable[[], None],
        to_check: Callable[[], None],
    ) -> None:
        """The last two are called when `advance` and `check` have work."""
        self.suppliers: list[Supplier] = []
        self.assembler = assembler
        self.tallies: LRUCache[Content, Counters] = LRUCache(_MOST_TALLIES)
        """Where the bytes of packs and recipes came from. They are not delivered files."""
        self._cache, self._counters = cache, counters
        self._to_advance, self._to_check = to_advance, to_check
        self._table: dict[Key, Want] = {}
        self.find = self._table.get
        self._needs: set[Need] = set()
        self._hungry: dict[Need, None] = {}
        """The needs that have room in their windows."""
        self._unstarted: set[Need] = set()
        self._to_offer: dict[Want, None] = {}
        self._whole: dict[Want, None] = {}
        self._inquiries: dict[Want, Inquiry] = {}

    def __iter__(self) -> Iterator[Want]:
        return iter(self._table.values())

    def __len__(self) -> int:
        return len(self._table)

    @property
    def is_downloading(self) -> bool:
        return any(need.file and need.open for need in self._needs)

    @property
    def is_paced(self) -> bool:
        """Whether someone is reading a file as it comes."""
        return any(need.pace for need in self._needs)

    @property
    def bytes_from_origin(self) -> int:
        counters = self._counters
        return counters.bytes_from_packets + counters.bytes_from_https + counters.bytes_filled

    # For those who need.

    def add(self, need: Need) -> None:
        self._needs.add(need)
        self._unstarted.add(need)
        self._hungry[need] = None
        self._to_advance()

    def remove(self, need: Need) -> None:
        """Stops the traffic for whatever nobody else needs."""
        self._needs.discard(need)
        self._unstarted.discard(need)
        self._hungry.pop(need, None)
        for want in need.open:
            want.needs.remove(need)
            if want.needs:
                self._to_offer[want] = None
            else:
                self._forget(want)
            self._to_advance()
        need.open.clear()

    def retime(self, pace: Pace) -> None:
        if pace.has_moved():
            for need in self._needs:
                if need.pace and pace in (need.pace, need.pace.leader and need.pace.leader[0]):
                    need.pace.follow()
                    self.review(need.open)

    # For suppliers.

    def review(self, wants: Iterable[Want]) -> None:
        """Has these offered again."""
        self._to_offer.update(dict.fromkeys(wants))
        self._to_advance()

    def give(
        self, want: Want, mask: int, cells: Bytes, via: Via, giver: Giver | None = None
    ) -> None:
        """The cells of `mask`, end to end. Those that have come already are passed over."""
        if not (new := want.missing & mask):
            return
        cells = only_cells(cells, mask, new)[: mask_size(want.length, new)]
        if giver:
            want.givers[giver] = want.givers.get(giver, 0) | new
        if want.is_fill:
            want.pieces.append(Piece(new, bytes(cells), via, giver))
            want.missing &= ~new
        else:
            cached = want.cached
            self._count(want, via, self.assembler.add(want, new, cells))
            # Solving may find cached cells lost. A round under way learns of that from the next
            # report, but any other supplier brings only what was missing when it was asked.
            if want.cached != cached and via is not Via.PACKETS:
                self._withdraw(want)
                self.review([want])
        self._note_if_whole(want)

    def give_combinations(self, want: Want, first: int, combinations: dict[int, bytes]) -> None:
        """They go by tag, and are of the generation that starts at the cell `first`."""
        gained = self.assembler.add_combinations(want, first, combinations)
        self._count(want, Via.PACKETS, gained)
        self._note_if_whole(want)

    def _count(self, want: Want, via: Via, size: int) -> None:
        if tally := self.tallies.get(want.content):
            count(tally, via, size, is_fill=False)
        if not tally or via in Via.PACKETS | Via.HTTPS:
            count(self._counters, via, size, is_fill=False)

    def refuse(self, want: Want) -> None:
        """The origin cannot read this block. A fill goes on without it."""
        if want.file:
            want.file.fail(Unavailable())
        else:
            self._end(want)

    # For whoever drives the table.

    def advance(self, now: float) -> None:
        """Tops up the windows, and lets the suppliers ask for what is new."""
        begun = []
        for need in sorted(self._hungry, key=lambda need: not need.urgent):
            if (room := self._room_for(need)) <= 0:
                continue
            self._top_up(need, room)
            if need.exhausted or len(need.open) >= WINDOW_BLOCKS:
                del self._hungry[need]
            if need in self._unstarted:
                self._unstarted.remove(need)
                begun.append(need)
        to_offer, self._to_offer = self._to_offer, {}
        for want in to_offer:
            self._offer(want, now)
        for supplier in self.suppliers:
            supplier.ask(begun, now)

    def check(self) -> Iterator[int]:
        """Deals with the blocks that are whole, and yields the length of each."""
        while self._whole:
            want = next(iter(self._whole))
            del self._whole[want]
            if want.file is None:
                self._end(want)
            else:
                self._check(want, want.file)
            yield want.length

    def _room_for(self, need: Need) -> int:
        if not need.file:  # A fill bounds its own batches, and the origin must see each one whole.
            return limits.MAX_WANTED_BLOCKS
        room = min(WINDOW_BLOCKS - len(need.open), MOST_BLOCKS - len(self._table))
        if (need.urgent or need.pace) and len(self._table) < MOST_BLOCKS + _RESERVE_BLOCKS:
            return max(room, _LEAST_WINDOW_BLOCKS - len(need.open))
        return room

    def _top_up(self, need: Need, room: int) -> None:
        asked = list(islice(need.unasked, room))
        need.exhausted = len(asked) < room
        for content, block, mask in asked:
            want = self.find((content.number, block, need.file is None))
            want = want or self._begin(need, content, block, mask)
            if want not in need.open:
                want.needs.append(need)
            need.open[want] = self._to_offer[want] = None
        if not need.open:
            need.on_change()

    def _begin(self, need: Need, content: Content, block: int, mask: int) -> Want:
        length = block_size(content.size, block)
        want = Want(content, block, length, mask & all_cells(length), need.file, via=need.via)
        want.shunned = need.shunned.get(want.key, {})
        if need.file:
            want.level = self._cache.level(content.id)
            want.cached = want.cached_at_first = self._cache.mask(content, block, want.level)
            want.missing &= ~want.cached
        self._table[want.key] = want
        return want

    def _offer(self, want: Want, now: float) -> None:
        left = EVERY_CELL
        for supplier in self.suppliers:
            if supplier.via in want.via:
                left &= ~supplier.offer(want, left, now)
        want.promised = ~left
        self._note_if_whole(want)

    def _note_if_whole(self, want: Want) -> None:
        awaited = want.missing & want.promised if want.is_fill else want.missing
        if not awaited:
            self._whole[want] = None
            self._to_check()

    def _check(self, want: Want, file: BlockFile) -> None:
        self._withdraw(want)
        is_written = not (want.cached or want.memory)
        data = self.assembler.block(want)
        if data is None:  # The cache has lost some of its cells.
            self.review([want])
        elif file.matches(want.block, data):
            if inquiry := self._inquiries.get(want):
                inquiry.close(data)
                self._cache.compare(want.content.id, want.block, data)
            if file.keep(want.block, data, is_written):
                tally = self.tallies.get(want.content, self._counters)
                tally.bytes_from_cache += mask_size(want.length, want.cached)
                self._end(want)
        elif want.via is Via.HTTPS:
            file.fail(Unavailable())
        elif not file.failure:  # A failed write is no fault of whoever gave the cells.
            self._counters.blocks_rejected += 1
            self._try_again(want, data)

    def _try_again(self, want: Want, wrong: bytes | bytearray) -> None:
        """Replaces one giver's cells, then those of the cache, and in the end all of them."""
        inquiry = self._inquiries.setdefault(want, Inquiry())
        suspects = inquiry.suspects(want.block, wrong, want.givers)
        want.via, want.suspect = want.via & ~Via.DISK, next(iter(suspects), None)
        if suspects:
            for suspect in suspects:
                want.missing |= want.givers.pop(suspect)
        elif want.cached:
            want.missing, want.cached = want.cached, 0
        else:
            want.missing, want.via = all_cells(want.length), Via.HTTPS
        self.review([want])

    def _end(self, want: Want) -> None:
        self._forget(want)
        for need in want.needs:
            del need.open[want]
            if want.is_fill:
                need.ended.append(want)
            if not need.exhausted and len(need.open) <= WINDOW_BLOCKS - _TOP_UP_BLOCKS:
                self._hungry[need] = None
            need.on_change()
        if self._hungry:
            self._to_advance()

    def _forget(self, want: Want) -> None:
        del self._table[want.key]
        for table in (self._to_offer, self._whole, self._inquiries):
            table.pop(want, None)
        self._withdraw(want)
        self.assembler.release(want)

    def _withdraw(self, want: Want) -> None:
        for supplier in self.suppliers:
            supplier.drop(want)
