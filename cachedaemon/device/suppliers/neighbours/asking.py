"""Neighbours as a supplier: which one to ask for which cells. No I/O.

It promises the cells that a neighbour in good standing holds, so the rest can go to the origin from
the start. A neighbour that is late loses its standing, and its cells go to other holders. It wins
its standing back on trial requests that nothing waits for. Until then it is asked only for what no
other neighbour has, and only while it is faster than the link.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import count

from cachedaemon.cells.geometry import CELL_BYTES, MASK_BYTES, mask_size
from cachedaemon.device import standing
from cachedaemon.device.contents.want import Need, Via, Want
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.suppliers.neighbours.errands import (
    REQUEST_CELLS,
    Batch,
    Errand,
    Line,
    in_requests,
)
from cachedaemon.device.suppliers.neighbours.neighbour import Neighbour
from cachedaemon.errors import PeerError
from cachedaemon.protocol import sharing
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.messages import Link, from_mask
from cachedaemon.protocol.sharing import Stage

# Enough to keep a gigabit busy.
_WINDOW_CELLS = 2048
# A slow neighbour is asked for little at a time, so that an urgent block soon has its turn.
_SLOW_WINDOW_CELLS = 512
# Over HTTPS, neighbours that want one block at the same moment need this long to hear of each
# other.
HOLD_SECONDS = 0.1
# Neighbours hear of a new slice at nearly the same time, so one that is later is not waited for.
_SLICE_WAIT_SECONDS = 2.0
# A player's next block may be at the end of a long queue in the neighbour that is fetching it.
_URGENT_WAIT_SECONDS = 2.0


class Asking:
    via = Via.NEIGHBOURS

    def __init__(
        self, device: str, wants: Wants, link: Callable[[], Link | None], wake: Callable[[], None]
    ) -> None:
        """`wake` is called when `tick` has work."""
        self._device, self._wants, self._link, self._wake = device, wants, link, wake
        self._lines: dict[Neighbour, Line] = {}
        self._errands: dict[Want, Errand] = {}
        self._by_block: dict[tuple[int, int], list[Errand]] = {}
        self._queue: dict[Errand, None] = {}
        self._stale: dict[Errand, None] = {}
        self._held: deque[Errand] = deque()
        self._urged: deque[tuple[float, Errand]] = deque()
        self._times, self._link_speed = standing.NeighbourTimes(), standing.LinkSpeed()
        self._serials, self._flying = count(), 0

    @property
    def neighbours(self) -> Iterable[Neighbour]:
        return self._lines.keys()

    @property
    def busy(self) -> bool:
        """While this holds, call `tick` every few hundredths of a second."""
        return bool(self._errands)

    def held(self, content: Content, block: int) -> int:
        """The cells that some neighbour has, however slow it is."""
        mask = 0
        for neighbour in self._lines:
            if not neighbour.spoiled:
                mask |= neighbour.holds(content, block)
        return mask

    def is_about_to_fetch(self, content: Content, before: Content | None, waited: float) -> bool:
        """Of a slice that has been open here for `waited` seconds: whether a neighbour with a lower
        id will soon want it too, since it has opened it or has the slice `before`."""
        others = [n for n in self._lines if not (n.spoiled or n.slow)]
        ahead = [n for n in others if n.id < self._device]
        if self._link() is not Link.HTTPS or not ahead or waited > _SLICE_WAIT_SECONDS:
            return False
        if any(n.holds(content, 0) or n.stage(content, 0) == Stage.COMING for n in others):
            return False
        label = sharing.label_of(content.id)
        following = any(label in n.stages or (before and n.holds(before, 0)) for n in ahead)
        return following or (not before and waited < HOLD_SECONDS)

    def stage(self, want: Want) -> Stage:
        """What neighbours may count on. Without an origin, nothing is coming."""
        if self._link() is None:
            return Stage.UNWANTED
        waits = want in self._errands and self._errands[want].waits
        return Stage.WANTED if waits else Stage.COMING

    def offer(self, want: Want, cells: int, now: float) -> int:
        if not (errand := self._errands.get(want)):
            errand = self._errands[want] = Errand(want, since=now, may_wait=not want.is_fill)
            self._by_block.setdefault(errand.place, []).append(errand)
            self._held.append(errand)
        if (errand.cells, errand.link) != (cells, self._link()):
            errand.cells, errand.link = cells, self._link()
            self._review(errand, now)
        if not errand.is_urged and (want.urgent or want.suspect):
            errand.is_urged = True
            self._urged.append((now + _URGENT_WAIT_SECONDS, errand))
        return errand.promised

    def drop(self, want: Want) -> None:
        if errand := self._errands.pop(want, None):
            self._by_block[errand.place].remove(errand)
            if not self._by_block[errand.place]:
                del self._by_block[errand.place]
            self._queue.pop(errand, None)
            self._stale.pop(errand, None)

    def ask(self, begun: Sequence[Need], now: float) -> None:
        if self._urged:
            urged = {errand: None for _, errand in self._urged if errand in self._queue}
            self._queue = urged | self._queue
        if self._errands:
            self._wake()

    def join(self, neighbour: Neighbour) -> None:
        self._lines[neighbour] = Line()
        self._reconsider()

    def leave(self, neighbour: Neighbour) -> None:
        if line := self._lines.pop(neighbour, None):
            self._write_off(line)
            self._reconsider()

    def bar(self, neighbour: Neighbour) -> None:
        """It has given wrong cells, which clears those who were left out on suspicion."""
        for other, line in self._lines.items():
            if other.id == neighbour.id:  # It may have connected anew since.
                other.record.lies()
                self._write_off(line)
        for want in self._errands:
            want.suspect = None
        self._reconsider()

    def hear(self, neighbour: Neighbour, message: object, now: float) -> None:
        neighbour.heard_at = now
        match message:
            case sharing.Holdings():
                seed, labels = neighbour.seed, neighbour.hear_holdings(message)
                places = [p for p in self._by_block if p[0] in labels or seed != neighbour.seed]
                self._hear_news(neighbour, places)
            case sharing.Receiving():
                self._hear_news(neighbour, neighbour.hear_progress(message, now))
            case sharing.Cells() if line := self._lines.get(neighbour):
                self._answered(neighbour, line, message, now)
        if self._errands:
            self._wake()

    def tick(self, now: float) -> None:
        if self._link_speed.is_due(now):
            is_owing = self._link() is not None and any(
                each.want.missing & each.cells & ~each.promised for each in self._errands.values()
            )
            self._link_speed.note(now, self._wants.bytes_from_origin, is_owing)
        patience = self._patience(now)
        for neighbour, line in self._lines.items():
            self._judge(neighbour, line, now, patience)
        while self._held and now >= self._held[0].since + HOLD_SECONDS:
            if self._is_open(errand := self._held.popleft()) and errand.waits:
                self._stale[errand] = None
        while self._urged and now >= self._urged[0][0]:
            if self._is_open(errand := self._urged.popleft()[1]):
                errand.may_wait, self._stale[errand] = False, None
        stale, self._stale = self._stale, {}
        for errand in stale:
            before = errand.promised
            self._review(errand, now)
            if (before ^ errand.promised) & errand.want.missing:
                self._wants.review([errand.want])
        if self._flying <= _WINDOW_CELLS // 2:
            self._send_requests(now)

    def _reconsider(self) -> None:
        """Someone's standing has changed."""
        urged_first = sorted(self._errands.values(), key=lambda errand: not errand.is_urged)
        self._stale.update(dict.fromkeys(urged_first))
        self._wake()

    def _hear_news(self, neighbour: Neighbour, places: list[tuple[int, int]]) -> None:
        for place in places:
            for errand in self._by_block.get(place, ()):
                self._stale[errand] = None
                if self._link() is None:  # Otherwise false news could keep cells from the origin.
                    errand.denied.pop(neighbour, None)

    def _is_open(self, errand: Errand) -> bool:
        return self._errands.get(errand.want) is errand

    def _review(self, errand: Errand, now: float) -> None:
        """Finds the holders of its cells. With no origin, a slow one or a suspect will do too."""
        want = errand.want
        missing, promised = want.missing & errand.cells, errand.flying
        others = [n for n in self._lines if not n.spoiled]
        trusted = [n for n in others if n is not want.suspect]
        ranks = [[n for n in trusted if not n.slow]]
        if errand.link is None:
            ranks += [[n for n in trusted if n.slow], [n for n in others if n is want.suspect]]
        else:
            ranks.append([n for n in trusted if n.slow and n.beats_link])
        errand.holders, unheld = {}, missing
        for rank in ranks:
            for neighbour in rank:
                barred = errand.denied.get(neighbour, 0) | want.shunned.get(neighbour, 0)
                if mask := neighbour.holds(want.content, want.block) & ~barred & unheld:
                    errand.holders[neighbour] = mask
                    promised |= mask
            for mask in errand.holders.values():
                unheld &= ~mask
        errand.waits = bool(missing & ~promised) and self._should_wait(errand, trusted, now)
        errand.promised = missing if errand.waits else promised
        if missing & promised & ~errand.flying:
            self._queue[errand] = None

    def _should_wait(self, errand: Errand, others: list[Neighbour], now: float) -> bool:
        """Over HTTPS a block should cross the link once. So of the devices that want it, one that
        has begun fetches it, or else the one with the lowest id."""
        if not (errand.may_wait and errand.link is Link.HTTPS and others):
            return False
        for other in others:
            stage = other.stage(errand.want.content, errand.want.block)
            is_first = other.id < self._device
            is_ahead = (stage == Stage.COMING and (errand.waits or is_first)) or (
                stage == Stage.WANTED and errand.waits and is_first
            )
            if is_ahead and not other.slow and not other.stalled:
                return True
        return errand.waits and now < errand.since + HOLD_SECONDS

    def _send_requests(self, now: float) -> None:
        """Each block is split among its holders, the least busy first."""
        owed = {n: sum(each.cells for each in line.requests) for n, line in self._lines.items()}
        parts: dict[Neighbour, list[tuple[Errand, int]]] = {}
        while self._queue and self._flying < _WINDOW_CELLS:
            del self._queue[errand := next(iter(self._queue))]
            holders = errand.holders.keys() & owed.keys()
            for neighbour in sorted(holders, key=lambda n: (owed[n], n.id)):
                mask = errand.holders[neighbour] & errand.want.missing & ~errand.flying
                is_full = self._lines[neighbour].requests or owed[neighbour] >= _SLOW_WINDOW_CELLS
                if mask and not (neighbour.slow and is_full):
                    parts.setdefault(neighbour, []).append((errand, mask))
                    errand.flying |= mask
                    owed[neighbour] += mask.bit_count()
                    self._flying += mask.bit_count()
        for neighbour, wanted in parts.items():
            for batch in in_requests(wanted):
                asked = [
                    sharing.Part(e.want.content.id, e.want.block, m.to_bytes(MASK_BYTES, "little"))
                    for e, m in batch
                ]
                message = sharing.AskCells(next(self._serials), asked)
                cells = sum(mask.bit_count() for _, mask in batch)
                self._lines[neighbour].requests.append(Batch(message, batch, cells, now))
                neighbour.send(message)

    def _answered(
        self, neighbour: Neighbour, line: Line, answer: sharing.Cells, now: float
    ) -> None:
        asked = line.requests[0].message if line.requests else None
        if not asked or (answer.serial, len(answer.parts)) != (asked.serial, len(asked.parts)):
            raise PeerError("it answers what was not asked")
        request = line.requests[0]
        parts = [
            (errand, mask, from_mask(given), data)
            for (errand, mask), (given, data) in zip(request.parts, answer.parts, strict=False)
        ]
        if any(had & ~m or len(data) != mask_size(e.want.length, had) for e, m, had, data in parts):
            raise PeerError("it answers with other cells than were asked")
        seconds, line.answered_at = line.late(now), now
        line.requests.popleft()
        line.speed.note(sum(len(data) for _, data in answer.parts), seconds)
        if request.counted_on:
            self._times.note(now, seconds)
            self._release(request)
        elif neighbour.slow and not request.parts:
            if seconds <= self._patience(now):
                neighbour.record.works(now)
                self._reconsider()
            line.trial_at = now + neighbour.record.retry_seconds(now)
        if neighbour.slow and (neighbour.beats_link or self._link() is None) and not line.requests:
            self._reconsider()  # It was passed over while it owed answers.
        for errand, mask, had, data in parts:
            if self._is_open(errand) and not neighbour.spoiled:
                if had != mask:
                    errand.denied[neighbour] = errand.denied.get(neighbour, 0) | mask & ~had
                    self._stale[errand] = None
                self._wants.give(errand.want, had, data, self.via, neighbour)

    def _judge(self, neighbour: Neighbour, line: Line, now: float, patience: float) -> None:
        is_quiet = now - neighbour.heard_at > 2 * patience
        stands_still = now - neighbour.moved_at > standing.STANDSTILL_SECONDS
        stalled = bool(neighbour.stages) and (is_quiet or stands_still)
        if stalled != neighbour.stalled:
            neighbour.stalled = stalled
            self._reconsider()
        late = line.late(now)
        beats_link = neighbour.slow and line.speed.beats(
            self._link_speed, late, REQUEST_CELLS * CELL_BYTES
        )
        if beats_link != neighbour.beats_link:
            neighbour.beats_link = beats_link
            self._reconsider()
        if not line.requests:
            if neighbour.slow and line.trial and now >= line.trial_at:
                line.requests.append(Batch(line.trial, [], 0, now, counted_on=False))
                neighbour.send(line.trial)
            return
        first = line.requests[0]
        if first.counted_on and late > patience:
            if not neighbour.slow:
                neighbour.record.fails(now, late=late)
                line.trial_at = now + neighbour.record.retry_seconds(now) - late
            line.trial = first.message
            self._write_off(line)
            self._reconsider()

    def _patience(self, now: float) -> float:
        owing = sum(bool(line.requests) and not n.slow for n, line in self._lines.items())
        return self._times.patience(now, owing)

    def _write_off(self, line: Line) -> None:
        """Their answers are still used if they come first."""
        for request in line.requests:
            if request.counted_on:
                request.counted_on = False
                self._release(request)

    def _release(self, request: Batch) -> None:
        self._flying -= request.cells
        for errand, mask in request.parts:
            errand.flying &= ~mask
