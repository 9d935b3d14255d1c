"""What is wanted of neighbours, and the requests that carry it."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from cachedaemon.device.contents.want import Want
from cachedaemon.device.standing import NeighbourSpeed
from cachedaemon.device.suppliers.neighbours.neighbour import Neighbour
from cachedaemon.protocol import sharing
from cachedaemon.protocol.messages import Link

# Small enough that Wi-Fi answers in time.
REQUEST_CELLS = 128


@dataclass(eq=False, slots=True)
class Errand:
    """The neighbours' part in one want."""

    want: Want
    since: float
    may_wait: bool
    """Whether it may wait for a neighbour that is fetching the block."""
    waits: bool = True
    is_urged: bool = False
    cells: int = 0
    """Those on offer."""
    link: Link | None = None
    """The device's link when they were offered."""
    promised: int = 0
    flying: int = 0
    holders: dict[Neighbour, int] = field(default_factory=dict)
    denied: dict[Neighbour, int] = field(default_factory=dict)
    """The cells that each turned out not to have."""

    @property
    def place(self) -> tuple[int, int]:
        """The block, as neighbours name it."""
        return sharing.label_of(self.want.content.id), self.want.block


@dataclass(eq=False)
class Batch:
    message: sharing.AskCells
    parts: list[tuple[Errand, int]]
    cells: int
    sent_at: float
    counted_on: bool = True


@dataclass(eq=False)
class Line:
    """The requests that one neighbour has yet to answer."""

    requests: deque[Batch] = field(default_factory=deque)
    answered_at: float = 0.0
    trial: sharing.AskCells | None = None
    trial_at: float = 0.0
    speed: NeighbourSpeed = field(default_factory=NeighbourSpeed)

    def late(self, now: float) -> float:
        """For how long its next answer has been due."""
        return now - max(self.requests[0].sent_at, self.answered_at) if self.requests else 0.0


def in_requests(parts: list[tuple[Errand, int]]) -> Iterable[list[tuple[Errand, int]]]:
    batch: list[tuple[Errand, int]] = []
    cells = 0
    for errand, whole in parts:
        low = whole & (1 << REQUEST_CELLS) - 1 if whole.bit_count() > REQUEST_CELLS else whole
        for mask in filter(None, (low, whole ^ low)):
            if cells + mask.bit_count() > REQUEST_CELLS:
                yield batch
                batch, cells = [], 0
            batch.append((errand, mask))
            cells += mask.bit_count()
    yield batch
