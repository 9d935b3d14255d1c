"""Which neighbour to ask for which cells. It takes messages and the time, and does no I/O.

A want's `nearby` cells are those that a neighbour in good standing holds. The rest are the origin's
from the start. A neighbour that is late loses its standing, and its cells go to other holders; it
wins it back on trial requests that nothing waits for.
"""

import statistics
from collections import deque
from collections.abc import Callable, Iterable
from itertools import count

from cachedaemon.cells.geometry import MASK_BYTES, mask_size
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.device.receiving.neighbour_requests import Line, Request, Want, in_requests
from cachedaemon.errors import PeerError
from cachedaemon.protocol import sharing
from cachedaemon.protocol.messages import from_mask
from cachedaemon.protocol.sharing import Stage, label_of

# Enough to keep a gigabit busy.
_WINDOW_CELLS = 2048
_PATIENCE = 0.6
# When all are slow, the fault is ours or the network's, and asking others would not help.
_TYPICAL_FACTOR, _BLIND_PATIENCE, _MOST_PATIENCE = 4, 2.0, 5.0
_LONGEST_REST = 300.0
# Over HTTPS, neighbours that want one block at the same moment need this long to hear of each
# other.
_HOLD_SECONDS = 0.1
_STANDSTILL_SECONDS = 10.0
# A player's next block may be at the end of a long queue in the neighbour that is fetching it.
_URGENT_WAIT_SECONDS = 2.0


class Asking:
    def __init__(self, device: str) -> None:
        self.online = False
        """Without an origin, a slow neighbour is better than none."""
        self.unshared = False
        """The origin sends to this device alone, so what a neighbour fetches is waited for."""
        self.wake: Callable[[], None] = lambda: None
        """Called when `tick` has work."""
        self._device = device
        self._lines: dict[Neighbour, Line] = {}
        self._wants: dict[tuple[int, int], list[Want]] = {}
        self._queue: dict[Want, None] = {}
        self._stale: dict[Want, None] = {}
        self._held: deque[Want] = deque()
        self._urged: deque[tuple[float, Want]] = deque()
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
        self._lines[neighbour] = Line()
        self.reconsider()

    def leave(self, neighbour: Neighbour) -> None:
        if line := self._lines.pop(neighbour, None):
            self._write_off(line)
            self.reconsider()

    def condemn(self, neighbour: Neighbour) -> None:
        """It has given wrong cells, which clears those who were left out on suspicion."""
        neighbour.spoiled = True
        for other, line in self._lines.items():
            if other.id == neighbour.id:  # It may have connected anew since.
                other.spoiled = True
                self._write_off(line)
        self.reconsider()
        for want in self._stale:
            want.suspect = None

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

    def urge(self, wants: list[Want], now: float) -> None:
        """Someone is waiting for these."""
        self.hasten(wants)
        self._urged.extend((now + _URGENT_WAIT_SECONDS, want) for want in wants)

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
                seed, labels = neighbour.seed, neighbour.hear_holdings(message)
                keys = [key for key in self._wants if key[0] in labels or seed != neighbour.seed]
                self._hear_news(neighbour, keys)
            case sharing.Receiving():
                self._hear_news(neighbour, neighbour.hear_progress(message, now))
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
        while self._urged and now >= self._urged[0][0]:
            if self._is_open(want := self._urged.popleft()[1]):
                want.may_wait, self._stale[want] = False, None
        stale, self._stale = self._stale, {}
        for want in stale:
            before = want.partial.nearby
            self._review(want, now)
            if (before ^ want.partial.nearby) & want.partial.missing:
                want.moved(before)
        if self._flying <= _WINDOW_CELLS // 2:
            self._ask(now)

    def _hear_news(self, neighbour: Neighbour, keys: list[tuple[int, int]]) -> None:
        for key in keys:
            for want in self._wants.get(key, ()):
                self._stale[want] = None
                if not self.online:  # Otherwise false news could keep cells from the origin.
                    want.denied.pop(neighbour, None)

    def _is_open(self, want: Want) -> bool:
        return want in self._wants.get((label_of(want.content.id), want.block), ())

    def _review(self, want: Want, now: float) -> None:
        missing, nearby = want.partial.missing, want.flying
        others = [n for n in self._lines if not n.spoiled and n is not want.shunned]
        trusted = [n for n in others if n is not want.suspect]
        ranks = [[n for n in trusted if not n.slow]]
        if not self.online:
            ranks += [[n for n in trusted if n.slow], [n for n in others if n is want.suspect]]
        want.holders, unheld = {}, missing
        for rank in ranks:
            for neighbour in rank:
                held = neighbour.holds(want.content, want.block) & ~want.denied.get(neighbour, 0)
                if mask := held & unheld:
                    want.holders[neighbour] = mask
                    nearby |= mask
            for mask in want.holders.values():
                unheld &= ~mask
        want.waits = bool(missing & ~nearby) and self._should_wait(want, trusted, now)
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
                if mask and not (neighbour.slow and self._lines[neighbour].requests):
                    parts.setdefault(neighbour, []).append((want, mask))
                    want.flying |= mask
                    owed[neighbour] += mask.bit_count()
                    self._flying += mask.bit_count()
        for neighbour, wanted in parts.items():
            for batch in in_requests(wanted):
                asked = [
                    sharing.Part(w.content.id, w.block, m.to_bytes(MASK_BYTES, "little"))
                    for w, m in batch
                ]
                message = sharing.AskCells(next(self._serials), asked)
                cells = sum(mask.bit_count() for _, mask in batch)
                self._lines[neighbour].requests.append(Request(message, batch, cells, now))
                neighbour.send(message)

    def _answered(
        self, neighbour: Neighbour, line: Line, answer: sharing.Cells, now: float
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
            if not neighbour.slow:
                self.reconsider()
        if neighbour.slow and not self.online and not line.requests:
            self.reconsider()  # It was passed over while it owed answers.
        for (want, mask), (given, data) in zip(request.parts, answer.parts, strict=False):
            if not self._is_open(want) or neighbour.spoiled:
                continue
            if (had := from_mask(given)) != mask:
                want.denied[neighbour] = want.denied.get(neighbour, 0) | mask & ~had
                self._stale[want] = None
            if had and had & want.partial.missing == had:
                want.givers[neighbour] = want.givers.get(neighbour, 0) | had
                want.take(neighbour, had, data)
            elif had:
                self._stale[want] = None

    def _judge(self, neighbour: Neighbour, line: Line, now: float, patience: float) -> None:
        quiet = now - neighbour.heard_at > 2 * patience
        stalled = bool(neighbour.stages) and (
            quiet or now - neighbour.moved_at > _STANDSTILL_SECONDS
        )
        if stalled != neighbour.stalled:
            neighbour.stalled = stalled
            self.reconsider()
        if not line.requests:
            if neighbour.slow and line.trial and now >= line.trial_at:
                line.requests.append(Request(line.trial, [], 0, now, counted_on=False))
                neighbour.send(line.trial)
        elif (first := line.requests[0]).counted_on and now - max(
            first.sent_at, line.answered_at
        ) > patience:
            if not neighbour.slow:  # One that keeps relapsing stays out for longer each time.
                line.rest *= now < line.trial_at + _LONGEST_REST
                line.trial_at = now + line.rest
            neighbour.slow, line.trial = True, first.message
            self._write_off(line)
            self.reconsider()

    def _patience(self, now: float) -> float:
        recent = [seconds for at, seconds in self._answers if now - at < _MOST_PATIENCE]
        if recent:
            return min(max(_PATIENCE, _TYPICAL_FACTOR * statistics.median(recent)), _MOST_PATIENCE)
        awaited = sum(bool(line.requests) and not n.slow for n, line in self._lines.items())
        return _BLIND_PATIENCE if awaited > 2 else _PATIENCE

    def _write_off(self, line: Line) -> None:
        """Their answers are still used if they come first."""
        for request in line.requests:
            if request.counted_on:
                request.counted_on = False
                self._release(request)

    def _release(self, request: Request) -> None:
        self._flying -= request.cells
        for want, mask in request.parts:
            want.flying &= ~mask
