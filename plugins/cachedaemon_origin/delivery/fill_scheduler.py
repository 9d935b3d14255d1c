"""Filling many caches over one link, each cell once for all that need it. No I/O.

Devices ask for their cells in catalog order, a stretch at a time. Those furthest behind go first,
and nothing is sent beyond what they have asked for, so all of them come to move in step. Delivery
always has the link first.
"""

import math
from heapq import nsmallest

from cachedaemon.cells.geometry import BLOCK_CELLS, MAX_PORTION_CELLS, MAX_SEATS, cell_count
from cachedaemon.coding.policy import Policy
from cachedaemon.protocol import messages
from cachedaemon.protocol.limits import MAX_PORTION_BLOCKS, MAX_ROUND_BLOCKS
from cachedaemon_origin.delivery.backlog import Backlog
from cachedaemon_origin.delivery.rounds import Round
from cachedaemon_origin.delivery.scheduler import Scheduler, Timing
from cachedaemon_origin.delivery.seating import Portion, Seating
from cachedaemon_origin.delivery.timetable import Timetable
from cachedaemon_origin.stats import Counters

# The first device waits for company until none has come for a moment, and at most this long.
_QUIET_SECONDS, _GATHER_SECONDS = 1.5, 10.0
# The others wait this long for a device that is storing one stretch before it asks for the next.
_STORING_SECONDS = 5.0


class FillScheduler(Scheduler):
    fill = True

    def __init__(self, delivery: Scheduler, rate: float | None) -> None:
        super().__init__(Timing(0, 1, rate), Policy.UNCODED, Counters(), delivery.random)
        self._delivery = delivery
        self._numbers = delivery._numbers
        self._told: dict[str, bool] = {}
        self._active_at: dict[str, float] = {}
        self._first_came = self._last_came = -math.inf

    @property
    def busy(self) -> bool:
        return super().busy or bool(self.backlogs)

    def leave(self, device: str) -> None:
        super().leave(device)
        self._told.pop(device, None)
        self._active_at.pop(device, None)

    def handle(self, device: str, message: object, now: float) -> None:
        match message:
            case messages.Filling(active=True) if device in self._delivery.backlogs:
                if not self.backlogs:
                    self._first_came = now
                self._last_came = now
                self.join(self._delivery.backlogs[device].peer, now)
            case messages.Filling():
                self.leave(device)
            case messages.WantFill(spans=spans):
                super().handle(device, messages.Want(spans, gather=False), now)
            case messages.Progress() | messages.Report():
                super().handle(device, message, now)

    def draft(self, now: float) -> Round | None:
        self._tell_of_company(now)
        for device, backlog in self.backlogs.items():
            if backlog.files:
                self._active_at[device] = now
        if self._delivery.busy:
            self._stop_sending()
        elif self._told and not any(
            not backlog.waiting and now < self._active_at.get(device, now) + _STORING_SECONDS
            for device, backlog in self.backlogs.items()
        ):
            return super().draft(now)
        self._chase_reports(now)
        return None

    def _tell_of_company(self, now: float) -> None:
        gathering = now < min(self._last_came + _QUIET_SECONDS, self._first_came + _GATHER_SECONDS)
        if gathering and not self._told and len(self.backlogs) < len(self._delivery.backlogs):
            return
        company = len(self.backlogs) > 1
        for device in self.backlogs:
            if self._told.get(device) != company:
                self._told[device], self._active_at[device] = company, now
                self.outbox.append((device, messages.Company(company)))

    def _seat(self, waiting: list[Backlog], timetable: Timetable, packets: int) -> Seating:
        keys = {
            backlog: [(n, block) for n, file in backlog.waiting.items() for block in file.waiting]
            for backlog in waiting
        }
        seated = nsmallest(MAX_SEATS, waiting, key=lambda backlog: min(keys[backlog]))
        horizon = min(max(keys[backlog]) for backlog in seated)
        going = sorted({key for backlog in seated for key in keys[backlog] if key <= horizon})
        portions = {backlog: Portion() for backlog in seated}
        cells, most = 0, min(packets, MAX_PORTION_CELLS - BLOCK_CELLS)
        for number, block in going[: min(MAX_PORTION_BLOCKS, MAX_ROUND_BLOCKS // len(seated))]:
            for backlog, portion in portions.items():
                if (wanted := backlog.find(number, block)) and wanted.waiting:
                    portion.blocks[number, block] = [(backlog, wanted)]
                    length = wanted.length
            if (cells := cells + cell_count(length)) >= most:
                break
        return Seating(
            [portion for portion in portions.values() if portion.blocks], False, everyone=False
        )

    def _note_neglect(self, backlog: Backlog, numbers: set[int], now: float) -> bool:
        """Nobody waits for a fill so eagerly that a round should be cut for it."""
        return False

    def _demote(self, device: str, demotion: messages.Demote) -> None:
        """It finishes over HTTPS, and keeps its place for delivery."""
        self.leave(device)
        self.outbox.append((device, messages.Company(False, dismissed=True)))
