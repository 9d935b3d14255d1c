"""Which neighbour to ask for which cells. It takes messages and the time, and does no I/O.

A want's `nearby` cells are those that a neighbour in good standing holds. The rest are the origin's
from the start. A neighbour that is late loses its standing, and its cells go to other holders; it
wins it back on trial requests that nothing waits for.
"""

import statistics
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import count

from cachedaemon.cells.geometry import MASK_BYTES, mask_size
from cachedaemon.device.receiving.assembler import Partial
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.errors import PeerError
from cachedaemon.protocol import sharing
from cachedaemon.protocol.manifest import Content
from cachedaemon.protocol.messages import from_mask
from cachedaemon.protocol.sharing import Stage, label_of

# Small enough that Wi-Fi answers in time, and large enough to keep a gigabit busy.
_WINDOW_CELLS, _REQUEST_CELLS = 2048, 128
_PATIENCE = 0.6
# When all are slow, the fault is ours or the network's, and asking others would not help.
_TYPICAL_FACTOR, _BLIND_PATIENCE, _MOST_PATIENCE = 4, 2.0, 5.0
_LONGEST_REST = 300.0
# Over HTTPS, neighbours that want one block at the same moment need this long to hear of each
# other.
_HOLD_SECONDS = 0.1
_STANDSTILL_SECONDS = 10.0


@dataclass(eq=False)
class Want:
    content: Content
    block: int
    partial: Partial
    take: Callable[[int, bytes], None]
    """Given a mask and its cells."""
    moved: Callable[[int], None]
    """Called when `partial.nearby` has changed, with what it was."""
    may_wait: bool = False
    """Whether it may wait for a neighbour that is fetching the block."""
    shunned: set[Neighbour] = field(default_factory=set)
    givers: dict[Neighbour, int] = field(default_factory=dict)
    since: float = 0.0
    flying: int = 0
    waits: bool = False
    holders: dict[Neighbour, int] = field(default_factory=dict)

    @property
    def stage(self) -> Stage:
        return Stage.WANTED if self.waits else Stage.COMING


@dataclass(eq=False)
class _Request:
    message: sharing.AskCells
    parts: list[tuple[Want, int]]
    cells: int
    sent_at: float
    counted_on: bool = True


@dataclass(eq=False)
class _Line:
    """The requests that one neighbour has yet to answer."""

    requests: deque[_Request] = field(default_factory=deque)
    answered_at: float = 0.0
    trial: sharing.AskCells | None = None
    trial_at: float = 0.0
    rest: float = 0.0


class Asking:
    def __init__(self, device: str) -> None:
        self.online = False
        """Without an origin, a slow neighbour is better than none."""
        self.unshared = False
        """The origin sends to this device alone, so what a neighbour fetches is waited for."""
        self.wake: Callable[[], None] = lambda: None
        """Called when `tick` has work."""
        self._device = device
        self._lines: dict[Neighbour, _Line] = {}
        self._wants: dict[tuple[int, int], list[Want]] = {}
        self._queue: dict[Want, None] = {}
        self._stale: dict[Want, None] = {}
        self._held: deque[Want] = deque()
        self._answers: deque[tuple[float, float]] = deque(maxlen=32)
        self._serials, self._flying = count(), 0

    @property
    def neighbours(self) -> Iterable[Neighbour]:
        return self._lines.keys()

    @property
    def busy(self) -> bool:
        """While this holds, call `tick` every few hundredths of a second."""
        return bool(self._wants)

    def join(self, neighbour: Neighbour) -> None:
        self._lines[neighbour] = _Line()
        self.reconsider()

    def leave(self, neighbour: Neighbour) -> None:
        if line := self._lines.pop(neighbour, None):
            self._write_off(line)
            self.reconsider()

    def condemn(self, neighbour: Neighbour) -> None:
        """It has given wrong cells, which clears those who were left out on suspicion."""
        neighbour.spoiled = True
        self.reconsider()
        for want in self._stale:
            want.shunned.clear()

    def reconsider(self) -> None:
        """Someone's standing has changed, or the link has."""
        self._stale.update((want, None) for wants in self._wants.values() for want in wants)
        self.wake()

    def add(self, want: Want, now: float) -> None:
        """Sets `partial.nearby`, without a call to `moved`."""
        self._wants.setdefault((label_of(want.content.id), want.block), []).append(want)
        want.since, want.waits = now, True
        self._review(want, now)
        if want.waits:
            self._held.append(want)
        self.wake()

    def hasten(self, wants: list[Want]) -> None:
        self._queue = {want: None for want in wants if want in self._queue} | self._queue

    def remove(self, want: Want) -> None:
        key = label_of(want.content.id), want.block
        self._wants[key].remove(want)
        if not self._wants[key]:
            del self._wants[key]
        self._queue.pop(want, None)
        self._stale.pop(want, None)

    def hear(self, neighbour: Neighbour, message: object, now: float) -> None:
        neighbour.heard_at = now
        match message:
            case sharing.Holdings():
                neighbour.hear_holdings(message)
                self.reconsider()
            case sharing.Receiving():
                for key in neighbour.hear_progress(message, now):
                    self._stale.update(dict.fromkeys(self._wants.get(key, ())))
            case sharing.Cells() if line := self._lines.get(neighbour):
                self._answered(neighbour, line, message, now)
        if self._wants:
            self.wake()

    def tick(self, now: float) -> None:
        patience = self._patience(now)
        for neighbour, line in self._lines.items():
            self._judge(neighbour, line, now, patience)
        while self._held and now >= self._held[0].since + _HOLD_SECONDS:
            if self._is_open(want := self._held.popleft()):
                self._stale[want] = None
        stale, self._stale = self._stale, {}
        for want in stale:
            before = want.partial.nearby
            self._review(want, now)
            if (before ^ want.partial.nearby) & want.partial.missing:
                want.moved(before)
        if self._flying <= _WINDOW_CELLS // 2:
            self._ask(now)

    def _is_open(self, want: Want) -> bool:
        return want in self._wants.get((label_of(want.content.id), want.block), ())

    def _review(self, want: Want, now: float) -> None:
        missing, nearby = want.partial.missing, want.flying
        others = [n for n in self._lines if not n.spoiled and n not in want.shunned]
        want.holders = {}
        for neighbour in sorted(others, key=lambda neighbour: neighbour.slow):
            mask = neighbour.holds(want.content, want.block) & missing
            if neighbour.slow:
                mask &= 0 if self.online else ~nearby
            if mask:
                want.holders[neighbour] = mask
                nearby |= mask
        want.waits = bool(missing & ~nearby) and self._should_wait(want, others, now)
        want.partial.nearby = missing if want.waits else nearby
        if missing & nearby & ~want.flying:
            self._queue[want] = None

    def _should_wait(self, want: Want, others: list[Neighbour], now: float) -> bool:
        """Of those that want a block, one that has begun fetches it, or else the lowest id."""
        if not (want.may_wait and self.unshared and others):
            return False
        for other in others:
            stage, first = other.stage(want.content, want.block), other.id < self._device
            ahead = (stage == Stage.COMING and (want.waits or first)) or (
                stage == Stage.WANTED and want.waits and first
            )
            if ahead and not other.slow and not other.stalled:
                return True
        return want.waits and now < want.since + _HOLD_SECONDS

    def _ask(self, now: float) -> None:
        """Each block is split among its holders, the least busy first."""
        owed = {
            n: sum(request.cells for request in line.requests) for n, line in self._lines.items()
        }
        parts: dict[Neighbour, list[tuple[Want, int]]] = {}
        while self._queue and self._flying < _WINDOW_CELLS:
            del self._queue[want := next(iter(self._queue))]
            for neighbour in sorted(
                want.holders.keys() & owed.keys(), key=lambda n: (owed[n], n.id)
            ):
                mask = want.holders[neighbour] & want.partial.missing & ~want.flying
                if mask and not (neighbour.slow and neighbour not in parts and owed[neighbour]):
                    parts.setdefault(neighbour, []).append((want, mask))
                    want.flying |= mask
                    owed[neighbour] += mask.bit_count()
                    self._flying += mask.bit_count()
        for neighbour, wanted in parts.items():
            for batch in _requests(wanted):
                asked = [
                    sharing.Part(w.content.id, w.block, m.to_bytes(MASK_BYTES, "little"))
                    for w, m in batch
                ]
                message = sharing.AskCells(next(self._serials), asked)
                cells = sum(mask.bit_count() for _, mask in batch)
                self._lines[neighbour].requests.append(_Request(message, batch, cells, now))
                neighbour.send(message)

    def _answered(
        self, neighbour: Neighbour, line: _Line, answer: sharing.Cells, now: float
    ) -> None:
        asked = line.requests[0].message if line.requests else None
        if not asked or (answer.serial, len(answer.parts)) != (asked.serial, len(asked.parts)):
            raise PeerError("it answers what was not asked")
        request = line.requests[0]
        for (want, mask), (given, data) in zip(request.parts, answer.parts, strict=False):
            if (had := from_mask(given)) & ~mask or len(data) != mask_size(
                want.partial.length, had
            ):
                raise PeerError("it answers with other cells than were asked")
        line.requests.popleft()
        seconds, line.answered_at = now - max(request.sent_at, line.answered_at), now
        if request.counted_on:
            self._answers.append((now, seconds))
            self._release(request)
        elif neighbour.slow and not request.parts:
            neighbour.slow = seconds > self._patience(now)
            line.rest = min(2 * line.rest + 1, _LONGEST_REST)
            line.trial_at = now + line.rest * neighbour.slow
        if neighbour.slow or not request.counted_on:
            self.reconsider()
        for (want, mask), (given, data) in zip(request.parts, answer.parts, strict=False):
            if not self._is_open(want) or neighbour.spoiled:
                continue
            if (had := from_mask(given)) != mask:
                want.shunned.add(neighbour)
                self._stale[want] = None
            if had and had & want.partial.missing == had:
                want.givers[neighbour] = want.givers.get(neighbour, 0) | had
                want.take(had, data)
            elif had:
                self._stale[want] = None

    def _judge(self, neighbour: Neighbour, line: _Line, now: float, patience: float) -> None:
        quiet = now - neighbour.heard_at > 2 * patience
        stalled = bool(neighbour.stages) and (
            quiet or now - neighbour.moved_at > _STANDSTILL_SECONDS
        )
        if stalled != neighbour.stalled:
            neighbour.stalled = stalled
            self.reconsider()
        if not line.requests:
            if neighbour.slow and line.trial and now >= line.trial_at:
                line.requests.append(_Request(line.trial, [], 0, now, counted_on=False))
                neighbour.send(line.trial)
        elif (first := line.requests[0]).counted_on and now - max(
            first.sent_at, line.answered_at
        ) > patience:
            neighbour.slow, line.trial = True, first.message
            self._write_off(line)
            self.reconsider()

    def _patience(self, now: float) -> float:
        recent = [seconds for at, seconds in self._answers if now - at < _MOST_PATIENCE]
        if recent:
            return min(max(_PATIENCE, _TYPICAL_FACTOR * statistics.median(recent)), _MOST_PATIENCE)
        awaited = sum(bool(line.requests) and not n.slow for n, line in self._lines.items())
        return _BLIND_PATIENCE if awaited > 2 else _PATIENCE

    def _write_off(self, line: _Line) -> None:
        """Their answers are still used if they come first."""
        for request in line.requests:
            if request.counted_on:
                request.counted_on = False
                self._release(request)

    def _release(self, request: _Request) -> None:
        self._flying -= request.cells
        for want, mask in request.parts:
            want.flying &= ~mask


def _requests(parts: list[tuple[Want, int]]) -> Iterable[list[tuple[Want, int]]]:
    batch: list[tuple[Want, int]] = []
    cells = 0
    for want, whole in parts:
        low = whole & (1 << _REQUEST_CELLS) - 1 if whole.bit_count() > _REQUEST_CELLS else whole
        for mask in filter(None, (low, whole ^ low)):
            if cells + mask.bit_count() > _REQUEST_CELLS:
                yield batch
                batch, cells = [], 0
            batch.append((want, mask))
            cells += mask.bit_count()
    yield batch
