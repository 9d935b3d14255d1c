"""The wants of one priority on a link, how long their rounds are, and when one is cut. No I/O.

A round is planned long, because long rounds code better, and is cut short when someone else needs
a turn. A cut loses nothing: the cells not yet sent go into the next plan. A round with deadlines
is always cut, the sooner the nearer they are, so that losses and news reach the next plan in time.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.coding.policy import Policy
from cachedaemon_origin.delivery.backlog import Backlog
from cachedaemon_origin.delivery.rate_control import RateControl
from cachedaemon_origin.delivery.rounds import Round

PACKET_BYTES = CELL_BYTES + 80
"""About what a packet puts on the link."""
_ROUND_DELAYS = 4
"""A round is planned to last this many times `max_delay`."""
# Short enough for a switch's buffer, long enough that devices wake only a hundred times a second.
_BURST_SECONDS, _LONGEST_BURST = 0.008, 184


@dataclass(eq=False)
class Lane:
    fill: bool
    """Whether its cells are for caches, and not for files that someone asked for."""
    policy: Policy
    max_delay: float
    control: RateControl
    backlogs: dict[str, Backlog] = field(default_factory=dict)
    sending: deque[Round] = field(default_factory=deque)
    unreported: dict[int, Round] = field(default_factory=dict)
    """By number, every round from its draft until its last report."""
    neglected_since: float = math.inf
    """Since when a file has had waiting cells and none in any round."""
    stale: bool = False
    """The round going out carries cells that nobody wants any more."""
    everyone_seated: bool = True
    plan_seconds: float = 0.01
    drafted_at: float = -math.inf
    hoped_cells: int = 0
    """The longest portion of the last round, if only a rate not yet reached allowed it."""

    @property
    def busy(self) -> bool:
        return bool(self.unreported) or any(backlog.files for backlog in self.backlogs.values())

    @property
    def burst(self) -> int:
        """How many packets to send between pauses."""
        return min(max(int(self.control.rate * _BURST_SECONDS / PACKET_BYTES), 1), _LONGEST_BURST)

    def cells_at(self, rate: float) -> int:
        """How long a portion may be on a link of this rate."""
        return int(rate * self.max_delay * _ROUND_DELAYS / PACKET_BYTES)

    def remove(self, device: str) -> None:
        if self.backlogs.pop(device, None):
            self.control.forget(device)
            for round_ in self.unreported.values():
                if round_.members.pop(device, None) and round_.ended_at is None:
                    self.stale = True

    def note_neglect(self, backlog: Backlog, numbers: set[int], now: float) -> bool:
        """Says whether any of these files waits with nothing in a round under way."""
        files = (backlog.waiting[number] for number in numbers & backlog.waiting.keys())
        if neglected := any(file.stalled for file in files):
            self.neglected_since = min(self.neglected_since, now)
        return neglected

    def stop_sending(self) -> None:
        for round_ in self.sending:
            round_.cut(round_.sent)

    def make_way(self, now: float) -> bool:
        """Cuts the round going out, if that is due. Says whether it is time to plan the next."""
        if len(self.sending) != 1:
            return not self.sending
        self._cut_if_due(self.sending[0], now)
        # The next plan may be larger than the last, and an idle link is the dearer mistake.
        return self._seconds_left(self.sending[0]) <= min(3 * self._lead, self.max_delay / 2)

    def review_after(self, round_: Round) -> float:
        """Losses show only when a round ends. So a round in which a small file is done early ends
        soon after, or that file's repair would wait behind the large ones."""
        ends: dict[tuple[str, int], int] = {}
        longest = 1
        for row in round_.rows:
            end = round_.portions.starts.item(row.place) + round_.portions.slots[row.place].cells
            longest = max(longest, end)
            if not row.wanted.due and row.wanted.content.number not in row.backlog.waiting:
                ends[row.backlog.peer.id, row.wanted.content.number] = end
        part = min(ends.values(), default=longest) / longest
        if part > 1 / 8 or not self.everyone_seated:
            return math.inf
        return self._lead + max(self._patience, 4 * part * self._seconds_left(round_))

    @property
    def _lead(self) -> float:
        """How long before a round ends the next must be drafted."""
        return min(1.5 * self.plan_seconds + 0.03, self.max_delay / 2)

    @property
    def _patience(self) -> float:
        """How long a neglected file waits for a cut: long enough to keep planning's load small."""
        return min(max(0.1, 4 * self.plan_seconds), self.max_delay - self._lead)

    def _seconds_left(self, round_: Round) -> float:
        return (round_.stop - round_.sent) * PACKET_BYTES / self.control.rate

    def _cut_if_due(self, round_: Round, now: float) -> None:
        # In a crowd, a cut costs a large plan, so a newcomer waits as long as it may.
        patience = self._patience if self.everyone_seated else self.max_delay - self._lead
        neglected = now >= self.neglected_since + patience
        stale = self.stale and (not round_.members or now >= self.drafted_at + self._patience)
        # Repairs wait for a round's end, so one that was planned for a far faster link ends early.
        overlong = self.hoped_cells > 4 * self.cells_at(self.control.hoped_rate)
        if neglected or stale or overlong or now >= round_.review_at:
            round_.review_at, stop = math.inf, round_.sent
            if any(member.backlog.files for member in round_.members.values()):
                stop += int(self._lead * self.control.rate / PACKET_BYTES)  # Until the next plan.
            round_.cut(stop)
