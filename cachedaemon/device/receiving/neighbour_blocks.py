"""The neighbours' part in the blocks that are being put together. No I/O."""

from collections.abc import Callable, Iterable
from functools import partial

from cachedaemon.device.receiving.assembler import Assembler, Key
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.device.receiving.neighbour_asking import Asking
from cachedaemon.device.receiving.neighbour_blame import Inquiry
from cachedaemon.device.receiving.neighbour_requests import Want
from cachedaemon.device.stats import Counters
from cachedaemon.protocol.manifest import Content
from cachedaemon.protocol.sharing import Stage


class NeighbourBlocks:
    def __init__(
        self, assembler: Assembler, asking: Asking, counters: Counters, changed: Callable[[], None]
    ) -> None:
        """`changed` is called when a block is whole, or `for_origin` has news."""
        self._assembler, self._asking = assembler, asking
        self._counters, self._changed = counters, changed
        self._wants: dict[Key, Want] = {}
        self._inquiries: dict[Key, Inquiry] = {}
        self._withdrawn: dict[Key, None] = {}
        self._returned: dict[Key, None] = {}

    def ask(self, content: Content, block: int, now: float) -> None:
        """For a block that the assembler has begun to expect."""
        if self._assembler.partials[content.number, block].missing:
            self._add(content, block, now, {})

    def ask_again(
        self, content: Content, block: int, now: float, suspect: Neighbour | None = None
    ) -> None:
        """For a block that was whole, and misses cells once more."""
        key = content.number, block
        self._add(content, block, now, self._leave(key), suspect)
        self._asking.hasten([self._wants[key]])
        self._returned[key] = None
        self._changed()

    def urge(self, keys: Iterable[Key], now: float) -> None:
        self._asking.urge([self._wants[key] for key in keys if key in self._wants], now)

    def stage(self, key: Key) -> Stage:
        return self._wants[key].stage if key in self._wants else Stage.COMING

    def for_origin(self) -> tuple[list[Key], list[Key]]:
        """The blocks to cancel there, and then those to want, since the last call."""
        news = list(self._withdrawn), list(filter(self._assembler.needs, self._returned))
        self._withdrawn, self._returned = {}, {}
        return news

    def mend(self, content: Content, block: int, wrong: bytes | bytearray, now: float) -> bool:
        """Replaces a suspect's cells, the own cache's last. False once no suspect is left."""
        key = content.number, block
        expected, want = self._assembler.partials[key], self._wants.get(key)
        givers = want.givers if want else {}
        if suspects := self._inquiries.setdefault(key, Inquiry()).failed(block, wrong, givers):
            for suspect in suspects:
                expected.missing |= givers.pop(suspect)
        elif expected.cached and self._asking.neighbours:
            expected.missing, expected.cached = expected.cached, 0
        else:
            self._leave(key)
            return False
        self.ask_again(content, block, now, next(iter(suspects), None))
        return True

    def culprits(self, key: Key, verified: bytes | bytearray) -> Iterable[Neighbour]:
        return self._inquiries[key].culprits(verified) if key in self._inquiries else ()

    def forget(self, key: Key) -> None:
        self._leave(key)
        self._inquiries.pop(key, None)

    def _add(
        self,
        content: Content,
        block: int,
        now: float,
        givers: dict[Neighbour, int],
        suspect: Neighbour | None = None,
    ) -> None:
        key = content.number, block
        take, moved = partial(self._take, key), partial(self._moved, key)
        want = self._wants[key] = Want(content, block, self._assembler.partials[key], take, moved)
        want.may_wait, want.suspect, want.givers = True, suspect, givers
        self._asking.add(want, now)

    def _leave(self, key: Key) -> dict[Neighbour, int]:
        """Returns who gave what."""
        if want := self._wants.pop(key, None):
            self._asking.remove(want)
            want.partial.nearby = 0
        return want.givers if want else {}

    def _take(self, key: Key, giver: Neighbour, mask: int, data: bytes) -> None:
        self._counters.bytes_from_neighbours += len(data)
        self._assembler.add_cells(key, mask, data)
        if self._assembler.whole:
            self._changed()

    def _moved(self, key: Key, before: int) -> None:
        """The origin keeps to the first want for a block, so a smaller one needs a cancel."""
        expected = self._assembler.partials[key]
        if expected.missing & expected.nearby & ~before:
            self._withdrawn[key] = None
        self._returned[key] = None
        self._changed()
