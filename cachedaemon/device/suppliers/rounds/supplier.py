"""Rounds as a supplier: telling the origin what is wanted on the shared link. No I/O.

The origin keeps to the first want that it hears for a block, and learns of any growth from the
reports. So only a want that shrinks needs a cancel. Rounds carry a fill only while other devices
on the link are filling too.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from msgspec.structs import replace

from cachedaemon.cells.geometry import all_cells
from cachedaemon.device import standing
from cachedaemon.device.contents.assembler import fewest_needed
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.want import Need, Via, Want
from cachedaemon.device.contents.wants import Wants
from cachedaemon.protocol import messages
from cachedaemon.protocol.messages import Deadline, Link, Span
from cachedaemon.protocol.portions import stretches

_SPANS_IN_A_MESSAGE = 4096


class _Told(NamedTuple):
    cells: int
    urgent: bool
    pace: Pace | None
    revision: int


class Rounds:
    via = Via.PACKETS

    def __init__(self, wants: Wants, send: Callable[[messages.Message], None]) -> None:
        self.link: Link | None = None
        """None until the device has found out which link it hears."""
        self.awaits_link = False
        """A shared link may soon be back, so only what is urgent is left to HTTPS."""
        self.company: bool | None = False
        """Whether others are filling on this link now; None until the origin has said."""
        self._wants, self._send = wants, send
        self._offered: dict[Want, int] = {}
        self._told: dict[Want, _Told] = {}
        self._refused: set[Want] = set()
        self._to_want: dict[Want, None] = {}
        self._to_retime: dict[Want, None] = {}
        self._to_cancel: list[tuple[int, int]] = []
        self._requested: dict[int, None] = {}
        self._is_filling = False
        self._fill_moved_at: float | None = None

    @property
    def is_shared(self) -> bool:
        return self.link in (Link.MULTICAST, Link.RELAY)

    def use(self, link: Link | None, awaits_link: bool = False) -> None:
        """The origin has just forgotten all that this device wanted, and that it fills."""
        self.link, self.awaits_link = link, awaits_link
        for table in (self._told, self._to_want, self._to_retime):
            table.clear()
        self._to_cancel.clear()
        self._wants.review(self._wants)
        self.set_filling(self._is_filling)

    def set_filling(self, active: bool) -> None:
        """Either way, the origin forgets what was wanted for the cache."""
        if self.is_shared and (active or self._is_filling):
            self._send(messages.Filling(active))
        self._is_filling = active
        self.company = None if active and self.is_shared else False
        fills = [want for want in self._told if want.is_fill]
        for want in fills:
            del self._told[want]
        self._wants.review(fills)

    def watch_fill(self, now: float) -> None:
        """Leaves a joint fill that brings nothing. Call it now and then while filling."""
        if self._fill_moved_at is None or not any(want.is_fill for want in self._told):
            self._fill_moved_at = now
        elif now > self._fill_moved_at + standing.FILL_SILENCE_SECONDS:
            self.set_filling(False)

    def hear(self, message: messages.Company | messages.Direct) -> None:
        if isinstance(message, messages.Direct):
            named = {(number, message.fill) for number in message.numbers}
            refused = [w for w in self._offered if (w.content.number, w.is_fill) in named]
            self._refused.update(refused)
            self._wants.review(refused)
        elif message.dismissed:
            self.set_filling(False)
        elif self._is_filling:
            self.company = message.present

    def lacking(self, want: Want | None) -> int:
        """The missing cells that no earlier supplier brings."""
        return want.missing & self._offered.get(want, 0) if want else 0

    def needs(self, want: Want | None) -> int:
        return fewest_needed(want, self.lacking(want)) if want else 0

    def offer(self, want: Want, cells: int, now: float) -> int:
        self._offered[want] = cells
        if want in self._refused:
            self._told.pop(want, None)
            return 0
        if want.is_fill and not (self.company or want in self._told):
            return 0
        if self.is_shared:
            self._note(want, cells)
            return cells
        return cells if self.link is None or (self.awaits_link and not want.urgent) else 0

    def drop(self, want: Want) -> None:
        if told := self._told.pop(want, None):
            # A neighbour that was given up may still have come first.
            is_overtaken = any(given & told.cells for given in want.givers.values())
            if want.is_fill:
                self._fill_moved_at = None
            elif want.missing or is_overtaken:
                self._to_cancel.append((want.content.number, want.block))
        for table in (self._offered, self._to_want, self._to_retime):
            table.pop(want, None)
        self._refused.discard(want)

    def ask(self, begun: Sequence[Need], now: float) -> None:
        self._requested.update({n.requested: None for n in begun if n.requested is not None})
        if self.link is None:
            return
        spans = [Span(n, run.start, len(run)) for n, run in stretches(set(self._to_cancel))]
        for at in range(0, len(spans), _SPANS_IN_A_MESSAGE):
            self._send(messages.Cancel(spans[at : at + _SPANS_IN_A_MESSAGE]))
        wanted, self._to_want, self._to_cancel = list(self._to_want), {}, []
        if fills := [want for want in wanted if want.is_fill]:
            self._send(messages.WantFill(list(self._spans(fills))))
        for urgent in (True, False):
            downloads = [want for want in wanted if want.file and want.urgent == urgent]
            gather = any(need.gather for need in begun if need.file and need.urgent == urgent)
            if downloads or not urgent:
                self._send_wants(downloads, urgent, gather, now)

    def _note(self, want: Want, cells: int) -> None:
        """Works out what the origin has yet to hear of this want."""
        before, pace = self._told.get(want), want.pace
        told = _Told(cells, want.urgent, pace, pace.revision if pace else 0)
        # The origin also hears of a block that is wholly cached, to count what was saved.
        is_news = bool(self.needs(want)) or not (want.is_fill or want.missing or want.begun)
        if before is None and not is_news:
            return
        self._told[want] = told
        if before and want.file and before.cells & ~cells & want.missing:
            self._to_cancel.append((want.content.number, want.block))
        has_changed = not before or (before.cells ^ cells) & want.missing
        if is_news and (has_changed or (before and told.urgent and not before.urgent)):
            self._to_want[want] = None
        elif before and (before.pace, before.revision) != (told.pace, told.revision):
            self._to_retime[want] = None

    def _send_wants(self, wanted: list[Want], urgent: bool, gather: bool, now: float) -> None:
        spans, timed = list(self._spans(wanted)), [want for want in wanted if want.pace]
        numbers: list[int] = []
        if not urgent:
            numbers, timed = list(self._requested), [*timed, *self._to_retime]
            self._requested, self._to_retime = {}, {}
        deadlines = list(_deadlines(timed, now))
        longest = max(len(spans), len(numbers), bool(deadlines))
        for at in range(0, longest, _SPANS_IN_A_MESSAGE):
            part = slice(at, at + _SPANS_IN_A_MESSAGE)
            message = messages.Want(spans[part], urgent, numbers[part], gather)
            self._send(replace(message, deadlines=deadlines) if part.stop >= longest else message)

    def _spans(self, wanted: list[Want]) -> Iterator[Span]:
        """A span gives masks only where its level does not say what is lacked."""
        by_block = {(want.content.number, want.block): want for want in wanted}
        for number, run in stretches(by_block):
            for level, same in groupby((by_block[number, b] for b in run), lambda w: w.level):
                wants = list(same)
                masks = list(map(self.needs, wants))
                is_plain = all(
                    want.file and mask == _beyond_level(want)
                    for want, mask in zip(wants, masks, strict=True)
                )
                joined = b"" if is_plain else messages.join_masks(masks)
                yield Span(number, wants[0].block, len(wants), level, joined)


def _beyond_level(want: Want) -> int:
    return all_cells(want.length) & ~want.cached_at_first


def _deadlines(wants: list[Want], now: float) -> Iterator[Deadline]:
    """A want that has lost its pace takes its deadline back."""
    by_pace: dict[Pace | None, list[tuple[int, int]]] = {}
    for want in wants:
        by_pace.setdefault(want.pace, []).append((want.content.number, want.block))
    for pace, blocks in by_pace.items():
        for number, run in stretches(blocks):
            yield pace.deadline(number, run, now) if pace else Deadline(number, run.start, len(run))
