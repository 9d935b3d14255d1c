"""What is wanted of neighbours, and the requests that carry it."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from cachedaemon.device.receiving.assembler import Partial
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.protocol import sharing
from cachedaemon.protocol.manifest import Content
from cachedaemon.protocol.sharing import Stage

# Small enough that Wi-Fi answers in time.
_REQUEST_CELLS = 128


@dataclass(eq=False)
class Want:
    content: Content
    block: int
    partial: Partial
    take: Callable[[Neighbour, int, bytes], None]
    """Given the giver, a mask and its cells."""
    moved: Callable[[int], None]
    """Called when `partial.nearby` has changed, with what it was."""
    may_wait: bool = False
    """Whether it may wait for a neighbour that is fetching the block."""
    shunned: Neighbour | None = None
    """Never asked."""
    suspect: Neighbour | None = None
    """Asked only for what cannot be had in any other way."""
    denied: dict[Neighbour, int] = field(default_factory=dict)
    """The cells that each turned out not to have."""
    givers: dict[Neighbour, int] = field(default_factory=dict)
    since: float = 0.0
    flying: int = 0
    waits: bool = False
    holders: dict[Neighbour, int] = field(default_factory=dict)

    @property
    def stage(self) -> Stage:
        return Stage.WANTED if self.waits else Stage.COMING


@dataclass(eq=False)
class Request:
    message: sharing.AskCells
    parts: list[tuple[Want, int]]
    cells: int
    sent_at: float
    counted_on: bool = True


@dataclass(eq=False)
class Line:
    """The requests that one neighbour has yet to answer."""

    requests: deque[Request] = field(default_factory=deque)
    answered_at: float = 0.0
    trial: sharing.AskCells | None = None
    trial_at: float = 0.0
    rest: float = 0.0


def in_requests(parts: list[tuple[Want, int]]) -> Iterable[list[tuple[Want, int]]]:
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
