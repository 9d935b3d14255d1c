"""When a reader needs each byte of a content. No I/O."""

from dataclasses import dataclass

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.protocol.messages import Deadline

AT_ONCE = float(1 << 40)
_USUAL_RATE = 250e3
_MOST_MS = 1 << 30


@dataclass(eq=False)
class Pace:
    """Its owner may change it, and then calls `Wants.retime`."""

    due_at: float
    offset: int = 0
    """The byte that is needed then, with all before it."""
    rate: float | None = AT_ONCE
    """Of the bytes after that, if it is known."""
    revision: int = 0
    """Rises whenever it has moved."""
    leader: "tuple[Pace, range, range] | None" = None
    """The pace that it follows, a span of that one's bytes, and the span here that makes them."""
    _told: tuple[float, float | None] | None = None

    def through(self, made: range, packed: range) -> "Pace":
        """The pace for the `packed` bytes of a pack, from which this reader's `made` bytes come."""
        pace = Pace(self.due_at, leader=(self, made, packed))
        pace.follow()
        return pace

    def at_once(self) -> "Pace":
        """For what must be here whole before this reader gets its next byte."""
        return Pace(self.due_at)

    def follow(self) -> None:
        if self.leader:
            leader, made, packed = self.leader
            scale = (packed.stop - packed.start) / (made.stop - made.start)
            # A frame ends in the block after the one in which it begins.
            self.offset = packed.start + BLOCK_BYTES + round((leader.offset - made.start) * scale)
            self.due_at, self.rate = leader.due_at, leader.rate and leader.rate * scale
            self.revision += 1

    def has_moved(self) -> bool:
        """Whether it has changed enough since the last such time to be worth a message."""
        due = self.due_at - self.offset / (self.rate or _USUAL_RATE)
        moved = not self._told or abs(due - self._told[0]) > 0.3 or self.rate != self._told[1]
        if moved:
            self._told, self.revision = (due, self.rate), self.revision + 1
        return moved

    def due(self, block: int) -> float:
        return self.due_at + max(0, block * BLOCK_BYTES - self.offset) / (self.rate or _USUAL_RATE)

    def deadline(self, number: int, blocks: range, now: float) -> Deadline:
        due_ms = round(max(-_MOST_MS, min(1000 * (self.due_at - now), _MOST_MS)))
        rate = self.rate and round(max(1, min(self.rate, AT_ONCE)))
        lead = blocks.start * BLOCK_BYTES - self.offset
        return Deadline(
            number, blocks.start, len(blocks), due_ms, lead, int(rate) if rate else None
        )
