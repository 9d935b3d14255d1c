"""HTTPS as a supplier, the last one: it takes whatever the others leave. No I/O."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

from cachedaemon.device.contents.assembler import fewest_needed
from cachedaemon.device.contents.want import Asked, Key, Need, Via, Want
from cachedaemon.device.contents.wants import Wants
from cachedaemon.protocol.limits import MAX_PIECES

# Requests are short, so that a new file soon has its turn. A fill bounds its own batches.
_DOWNLOAD_CELLS, _FILL_CELLS = 2048, 4096
# With less than this to come, a request that has lost its use costs less than a new connection.
_WORTH_BREAKING_CELLS = 8


class _Lane(IntEnum):
    URGENT = 0
    USUAL = 1
    FILL = 2


@dataclass(eq=False)
class Request:
    asked: list[Asked]
    is_fill: bool
    to_come: dict[Key, int]
    break_off: Callable[[], None]


class HttpsQueue:
    via = Via.HTTPS

    def __init__(self, wants: Wants, wake: Callable[[], None]) -> None:
        """`wake` is called when `take` may have something."""
        self._wants, self._wake = wants, wake
        self._cells: dict[Want, int] = {}
        self._lanes: list[dict[int, dict[Want, None]]] = [{} for _ in _Lane]
        """The wants that wait in each, by content. One that needs nothing more is passed over."""
        self._requests: set[Request] = set()
        self._under_way: set[Key] = set()
        self._has_lost_wants = False

    @property
    def is_idle(self) -> bool:
        return not (self._requests or any(self._lanes))

    def offer(self, want: Want, cells: int, now: float) -> int:
        if cells & want.missing:
            self._cells[want] = cells
            self._queue(want)
        else:
            self.drop(want)
        return cells

    def drop(self, want: Want) -> None:
        if self._cells.pop(want, None) and want.key in self._under_way:
            self._has_lost_wants = True

    def ask(self, begun: Sequence[Need], now: float) -> None:
        for request in list(self._requests) if self._has_lost_wants else ():
            cells = sum(mask.bit_count() for mask in request.to_come.values())
            is_of_use = any(self._wants.find(key) in self._cells for key in request.to_come)
            if cells > _WORTH_BREAKING_CELLS and not is_of_use:
                request.break_off()
        self._has_lost_wants = False
        if any(self._lanes):
            self._wake()

    def take(self, is_fill: bool, break_off: Callable[[], None]) -> Request | None:
        """One block of each file in turn, the urgent ones first. A fill goes file by file."""
        request, cells = Request([], is_fill, {}, break_off), 0
        most = _FILL_CELLS if is_fill else _DOWNLOAD_CELLS
        for files in self._lanes[_Lane.FILL :] if is_fill else self._lanes[: _Lane.FILL]:
            while files and cells < most and len(request.asked) < MAX_PIECES:
                want = _pop_next(files, rotate=not is_fill)
                mask = fewest_needed(want, self._cells.get(want, 0))
                if mask and want.key not in self._under_way:
                    self._under_way.add(want.key)
                    request.asked.append((want.content, want.block, mask))
                    request.to_come[want.key] = mask
                    cells += mask.bit_count()
        if not request.asked:
            return None
        self._requests.add(request)
        return request

    def receive(self, request: Request, piece: Asked, data: bytes | None) -> None:
        """No data means that the origin cannot read the block."""
        content, block, mask = piece
        key = content.number, block, request.is_fill
        request.to_come[key] &= ~mask
        if not request.to_come[key]:
            del request.to_come[key]
        if (want := self._wants.find(key)) and want.content == content:
            if data is None:
                self.drop(want)
                self._wants.refuse(want)
            else:
                self._wants.give(want, mask, data, self.via)

    def end(self, request: Request) -> list[Want]:
        """Whatever it has not brought is queued again, and returned."""
        self._requests.remove(request)
        keys = [(content.number, block, request.is_fill) for content, block, _ in request.asked]
        self._under_way.difference_update(keys)
        wants = filter(None, map(self._wants.find, keys))
        left = [want for want in wants if want.missing & self._cells.get(want, 0)]
        for want in left:
            self._queue(want)
            self._wake()
        return left

    def _queue(self, want: Want) -> None:
        if want.is_fill:
            lane = _Lane.FILL
        elif want.urgent or want.via is Via.HTTPS:  # The second has failed its hash.
            lane = _Lane.URGENT
        else:
            lane = _Lane.USUAL
        self._lanes[lane].setdefault(want.content.number, {})[want] = None


def _pop_next(files: dict[int, dict[Want, None]], rotate: bool) -> Want:
    number = next(iter(files))
    wants = files[number]
    del wants[want := next(iter(wants))]
    if rotate or not wants:
        del files[number]
    if rotate and wants:
        files[number] = wants
    return want
