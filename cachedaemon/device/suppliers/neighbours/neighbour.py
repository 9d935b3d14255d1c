"""What a device knows of one neighbour: what it holds, and how it has been answering. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cachedaemon.cells.seeds import seed_from
from cachedaemon.coding.placement import held_mask
from cachedaemon.device.standing import NEIGHBOUR, Record, Standing
from cachedaemon.errors import PeerError
from cachedaemon.protocol import limits, sharing
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.messages import Message, from_mask
from cachedaemon.protocol.sharing import Stage, label_of, unpack_stages

_MOST_STAGES = 4 << 20


@dataclass(eq=False)
class Neighbour:
    id: str
    name: str
    send: Callable[[Message], None]
    on_wrong: Callable[["Neighbour"], None]
    record: Record = field(default_factory=lambda: Record(NEIGHBOUR))
    seed: int = 0
    levels: Levels = field(default_factory=Levels)
    """By label."""
    stages: dict[int, bytes] = field(default_factory=dict)
    """Of each transfer that it has open, by label."""
    heard_at: float = 0.0
    moved_at: float = 0.0
    """When one of its transfers last changed."""
    stalled: bool = False
    """It has gone quiet or stands still, so no block that it is fetching is waited for."""
    beats_link: bool = False
    """It is slow, but the link is slower. So it is asked for what no faster neighbour has."""
    _last_level: tuple[bytes, int] = (b"", 0)

    @property
    def slow(self) -> bool:
        """It was late, and has yet to answer a trial request in time."""
        return self.record.standing is Standing.GIVEN_UP

    @property
    def spoiled(self) -> bool:
        return self.record.standing is Standing.BARRED

    def condemn(self) -> None:
        self.record.lies()
        self.on_wrong(self)

    def holds(self, content: Content, block: int) -> int:
        """The mask of its cells, as if the block were whole."""
        if self.stage(content, block) == Stage.VERIFIED:
            return -1
        if self._last_level[0] != content.id:
            self._last_level = content.id, int(self.levels.at(label_of(content.id)))
        level = self._last_level[1]
        return held_mask(self.seed, content.id, block, level) if level else 0

    def stage(self, content: Content, block: int) -> int:
        stages = self.stages.get(label_of(content.id), b"")
        return stages[block] if block < len(stages) else Stage.UNWANTED

    def hear_holdings(self, message: sharing.Holdings) -> set[int]:
        """Returns the labels that it names."""
        self.seed = seed_from(message.scheme, from_mask(message.seed))
        changes = Levels.unpack(message.levels)
        self.levels = self.levels.updated(changes, np.append(changes.numbers, self.levels.numbers))
        self._last_level = b"", 0
        if len(self.levels.numbers) > 2 * limits.MAX_FILES:
            raise PeerError(f"it claims over {2 * limits.MAX_FILES} files")
        return set(changes.numbers.tolist())

    def hear_progress(self, message: sharing.Receiving, now: float) -> list[tuple[int, int]]:
        """Returns the label and the block of each stage that has changed."""
        changed, total = [], sum(map(len, self.stages.values()))
        for progress in message.transfers:
            old, new = self.stages.pop(progress.label, b""), unpack_stages(progress.stages)
            if new:
                self.stages[progress.label] = new
            total += len(new) - len(old)
            if total > _MOST_STAGES or len(self.stages) > 2 * limits.MAX_SHOWN_TRANSFERS:
                raise PeerError("it claims too many transfers")
            size = max(len(old), len(new))
            before, after = (
                np.frombuffer(each.ljust(size, b"\0"), np.uint8) for each in (old, new)
            )
            changed += [
                (progress.label, block) for block in np.flatnonzero(before != after).tolist()
            ]
            self.moved_at = now
        return changed
