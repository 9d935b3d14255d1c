"""When rounds start and stop on one link. It takes messages and the time, and does no I/O.

A round is planned long, because long rounds code better, and is cut short when someone else needs
a turn. A cut loses nothing: the cells not yet sent go into the next plan. The next round is
planned while the last one is still going out, and never waits for reports. A round with deadlines
is always cut, the sooner the nearer they are, so that losses and news reach the next plan in time.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.coding.policy import Policy
from cachedaemon.protocol import messages
from cachedaemon.protocol.manifest import Manifest
from cachedaemon.protocol.packets import KEY_BYTES, ROUND_NUMBERS
from cachedaemon_origin.delivery.arrivals import Arrivals
from cachedaemon_origin.delivery.backlog import Backlog, Peer
from cachedaemon_origin.delivery.demotions import Demotions
from cachedaemon_origin.delivery.rate_control import RateControl, Sample
from cachedaemon_origin.delivery.rounds import Mark, Member, Round
from cachedaemon_origin.delivery.seating import Seating, seat
from cachedaemon_origin.delivery.timetable import BULK_SECONDS, Timetable
from cachedaemon_origin.stats import Counters

PACKET_BYTES = CELL_BYTES + 80
"""About what a packet puts on the link."""
_ROUND_DELAYS = 4
"""A round is planned to last this many times `max_delay`."""
_REPORT_WAIT = 0.15
"""Repairs code better together, so an idle link waits this long for the other reports."""
_REMIND_AFTER, _GIVE_UP_AFTER = 1.5, 15.0
_MOST_REPORTERS = 64
_URGENT_MS = 1000
"""The deadline of what is merely called urgent."""
_PRESSING_SECONDS, _SHORTEST_REVIEW = 3.0, 1.0
"""A new deadline this near cuts a round at once. Otherwise a round runs at least this long."""
# Short enough for a switch's buffer, long enough that devices wake only a hundred times a second.
_BURST_SECONDS = 0.008
_LONGEST_BURST = 184


@dataclass(frozen=True)
class Timing:
    gather: float
    max_delay: float
    rate: float | None


class Scheduler:
    fill = False
    """Whether its rounds are for caches, and not for files that someone asked for."""

    def __init__(
        self, timing: Timing, policy: Policy, counters: Counters, random: Callable[[int], bytes]
    ) -> None:
        self.policy = policy
        self.manifest = Manifest()
        self.control = RateControl(timing.rate)
        self.backlogs: dict[str, Backlog] = {}
        self.sending: deque[Round] = deque()
        self.outbox: list[tuple[str, messages.Message]] = []
        self._timing, self._counters, self.random = timing, counters, random
        self._open: dict[int, Round] = {}
        self._numbers = count(int.from_bytes(random(2), "big") + 1)
        self._arrivals = Arrivals(timing.gather, timing.max_delay)
        self._neglected_since = math.inf
        """Since when a file has had waiting cells and none in any round."""
        self._stale = False
        """The round going out carries cells that nobody wants any more."""
        self._everyone_seated = True
        self._plan_seconds = 0.01
        self._drafted_at = -math.inf
        self._hoped_cells = 0
        """The longest portion of the last round, if only a rate not yet reached allowed it."""
        self._link_bytes = 0
        self._demotions = Demotions()

    @property
    def unreported_bytes(self) -> int:
        """Sent, with the devices yet to say what they got from it."""
        return sum(round_.counted_bytes for round_ in self._open.values() if round_.members)

    @property
    def busy(self) -> bool:
        """While this holds, call `draft` every few milliseconds."""
        return bool(self._open) or any(backlog.files for backlog in self.backlogs.values())

    @property
    def burst(self) -> int:
        """How many packets to send between pauses."""
        return min(max(int(self.control.rate * _BURST_SECONDS / PACKET_BYTES), 1), _LONGEST_BURST)

    # What devices say.

    def join(self, peer: Peer, now: float) -> None:
        self.leave(peer.id)
        self.backlogs[peer.id] = Backlog(peer, now)

    def leave(self, device: str) -> None:
        if backlog := self.backlogs.pop(device, None):
            if not self.fill:
                backlog.peer.interrupted = backlog.files
            self.control.forget(device)
            self._arrivals.forget(device)
            for round_ in self._open.values():
                if round_.members.pop(device, None) and round_.ended_at is None:
                    self._stale = True

    def expel(self, device: str) -> None:
        """Stops every round whose key it has, even one that it has reported on or left."""
        self.leave(device)
        for round_ in self.sending:
            if device in round_.key_holders and round_.sent < round_.stop:
                round_.cut(round_.sent)

    def handle(self, device: str, message: object, now: float) -> None:
        if backlog := self.backlogs.get(device):
            match message:
                case messages.Want():
                    self._want(backlog, message, now)
                case messages.Cancel(spans=spans):
                    for span in spans:
                        self._stale |= backlog.cancel(span.number, span.blocks)
                case messages.Progress() | messages.Report():
                    round_ = self._open.get(message.round)
                    if round_ and (member := round_.members.get(device)):
                        self._hear(round_, member, message, now)

    def withdraw(self, numbers: set[int]) -> None:
        """These contents cannot be read. HTTPS will tell each device why."""
        for backlog in self.backlogs.values():
            self._redirect(backlog, numbers & backlog.files.keys())

    def set_manifest(self, manifest: Manifest) -> None:
        self.manifest = manifest
        wanted = {number for backlog in self.backlogs.values() for number in backlog.files}
        self.withdraw({number for number in wanted if number not in manifest.contents})

    # The life of a round: `draft`, `Round.make_plan`, `launch`, `sent` many times, `finish`.

    def draft(self, now: float) -> Round | None:
        """The next round, if it is time to plan one."""
        self._chase_reports(now)
        if self._arrivals.is_rush(len(self.backlogs), now):
            self._stop_sending()
            return None
        if len(self.sending) > 1:
            return None
        if self.sending:
            self._cut_if_due(self.sending[0], now)
            # The next plan may be larger than the last, and an idle link is the dearer mistake.
            if self._seconds_left(self.sending[0]) > min(
                3 * self._lead, self._timing.max_delay / 2
            ):
                return None
        elif self._awaits_company(now):
            return None
        waiting = [backlog for backlog in self.backlogs.values() if backlog.waiting]
        self._neglected_since, self._stale = math.inf, False
        if not waiting:
            return None

        # Only a round that can be coded gains by its length.
        cells = self._cells_at(self.control.hoped_rate if len(waiting) > 1 else self.control.rate)
        timetable = Timetable(waiting, now)
        if timetable.soonest < BULK_SECONDS / 2:
            cells //= 2  # Cells for the far future would take the places of nearer ones.
        seating, number = self._seat(waiting, timetable, cells), next(self._numbers) % ROUND_NUMBERS
        longest = min(cells, max(portion.cells for portion in seating.portions))
        self._hoped_cells = longest if longest > self._cells_at(self.control.rate) else 0
        round_ = Round(number, self.random(KEY_BYTES), seating, timetable, self.manifest, self.fill)
        for member in round_.members.values():
            member.backlog.served_at, member.backlog.is_new = now, False
        if any(backlog.is_new for backlog in waiting):
            self._neglected_since = now
        self._open[round_.number] = round_
        self._everyone_seated = seating.everyone
        self._arrivals.round_drafted()
        self._drafted_at = now
        return round_

    def launch(self, round_: Round, now: float) -> None:
        self._plan_seconds = max(now - self._drafted_at, self._plan_seconds / 2)
        if (round_.plan.kinds == Kind.LINEAR).any():
            for row in round_.rows:
                row.wanted.combined = True
        for_deadlines = max(_SHORTEST_REVIEW, _can_wait(round_.soonest_due))
        round_.review_at = now + min(self._review_after(round_), for_deadlines)
        portions = round_.portions.pack()
        reporters = min(len(round_.members), _MOST_REPORTERS)
        progress_ms = round(1000 * self.control.progress_seconds(reporters))
        for place, (device, member) in enumerate(round_.members.items()):
            seats, asked_ms = messages.to_word(member.seats), progress_ms * (place < reporters)
            announcement = messages.Round(
                round_.number, round_.key, seats, portions, asked_ms, self.fill
            )
            self.outbox.append((device, announcement))
        round_.key_holders = set(round_.members)
        self.control.expect(list(round_.members)[:reporters], now)
        self.sending.append(round_)

    def sent(self, round_: Round, packets: int, link_bytes: int, now: float) -> None:
        if not round_.marks:
            round_.marks.append(Mark(0, now, self._link_bytes))
        self._link_bytes += link_bytes
        round_.sent += packets
        round_.marks.append(Mark(round_.sent, now, self._link_bytes))

    def finish(self, round_: Round, now: float) -> None:
        self.sending.remove(round_)
        round_.ended_at = now
        round_.marks.append(Mark(round_.sent, now, self._link_bytes))

    def _seat(self, waiting: list[Backlog], timetable: Timetable, packets: int) -> Seating:
        may_crowd_seats = self.policy not in (Policy.XOR, Policy.UNCODED)
        return seat(waiting, timetable, packets, may_crowd_seats, self._timing.max_delay / 2)

    # Timing.

    def _cells_at(self, rate: float) -> int:
        """How long a portion may be on a link of this rate."""
        return int(rate * self._timing.max_delay * _ROUND_DELAYS / PACKET_BYTES)

    @property
    def _lead(self) -> float:
        """How long before a round ends the next must be drafted."""
        return min(1.5 * self._plan_seconds + 0.03, self._timing.max_delay / 2)

    @property
    def _patience(self) -> float:
        """How long a neglected file waits for a cut. Planning then takes a small part of a core."""
        return min(max(0.1, 4 * self._plan_seconds), self._timing.max_delay - self._lead)

    def _awaits_company(self, now: float) -> bool:
        """Whether an idle link should wait for more requests, reports or returning devices."""
        reports_due = bool(self._open) and 0 <= now - self._neglected_since < _REPORT_WAIT
        return reports_due or self._arrivals.are_awaited(len(self.backlogs), now)

    def _stop_sending(self) -> None:
        for round_ in self.sending:
            if round_.sent < round_.stop:
                round_.cut(round_.sent)

    def _seconds_left(self, round_: Round) -> float:
        return (round_.stop - round_.sent) * PACKET_BYTES / self.control.rate

    def _cut_if_due(self, round_: Round, now: float) -> None:
        # In a crowd, a cut costs a large plan, so a newcomer waits as long as it may.
        patience = self._patience if self._everyone_seated else self._timing.max_delay - self._lead
        neglected = now >= self._neglected_since + patience
        stale = self._stale and (not round_.members or now >= self._drafted_at + self._patience)
        # Repairs wait for a round's end, so one that was planned for a far faster link ends early.
        overlong = self._hoped_cells > 4 * self._cells_at(self.control.hoped_rate)
        if neglected or stale or overlong or now >= round_.review_at:
            round_.review_at = math.inf
            wanted = any(member.backlog.files for member in round_.members.values())
            stop = round_.sent + wanted * int(self._lead * self.control.rate / PACKET_BYTES)
            if stop < round_.stop:
                round_.cut(stop)

    def _review_after(self, round_: Round) -> float:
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
        if part > 1 / 8 or not self._everyone_seated:
            return math.inf
        return self._lead + max(self._patience, 4 * part * self._seconds_left(round_))

    # Wants and reports.

    def _want(self, backlog: Backlog, want: messages.Want, now: float) -> None:
        if not backlog.files:
            backlog.bulk_served_at = now
        if want.gather and not any(other.files for other in self.backlogs.values()):
            self._arrivals.first_request(now)
        elif want.gather and want.spans and not backlog.files:
            self._arrivals.further_request(now)
        resumes = backlog.is_resuming(now) and not (want.gather or want.urgent or self.fill)
        if resumes and not backlog.files:
            self._arrivals.returned(now)
        self._arrivals.asked(backlog.peer.id)
        numbers = {span.number for span in want.spans}
        for span in want.spans:
            if content := self.manifest.contents.get(span.number):
                self._counters.no_cache_bytes += backlog.want(content, span)
        if resumes:
            backlog.recall(numbers)
        self._redirect(backlog, {n for n in numbers if n not in self.manifest.contents})
        deadlines = want.deadlines
        if want.urgent and not deadlines:
            deadlines = [
                messages.Deadline(s.number, s.first, s.count, _URGENT_MS) for s in want.spans
            ]
        soonest = min((backlog.set_deadline(each, now) for each in deadlines), default=math.inf)
        self._neglected_since = min(self._neglected_since, now + _can_wait(soonest - now))
        stalled = self._note_neglect(backlog, numbers - {each.number for each in deadlines}, now)
        if soonest < now + _PRESSING_SECONDS or (stalled and want.gather):
            backlog.is_new |= bool(self.sending)

    def _hear(
        self,
        round_: Round,
        member: Member,
        message: messages.Progress | messages.Report,
        now: float,
    ) -> None:
        if isinstance(message, messages.Report):
            self._report(round_, member, message, now)
            return
        device, sequence = member.backlog.peer.id, min(message.sequence + 1, round_.sent)
        if sequence <= member.sequence:
            return
        first, last = round_.mark_of(member.sequence - 1), round_.mark_of(sequence - 1)
        if member.heard_at is None:
            self.control.observe_delay(device, now - round_.mark_of(0).time)
        else:
            sample = Sample(
                first_sent=first.time,
                delay=now - last.time,
                expected=round_.addressed(member.seats, member.sequence, sequence),
                received=max(0, message.packets - member.packets),
                link_bytes=round_.bytes_between(member.sequence, sequence),
                seconds=now - member.heard_at,
            )
            self.control.observe(device, sample, now, round_.has_company(member))
            if reason := self.control.too_slow(device, now):
                self._demote(device, self._demotions.for_slowness(device, reason, now))
        member.sequence, member.packets, member.heard_at = sequence, message.packets, now

    def _report(self, round_: Round, member: Member, report: messages.Report, now: float) -> None:
        backlog, places = member.backlog, round_.portions.places(member.seats)
        masks = messages.unpack_missing(report.missing, len(places))
        missing = dict(zip(places, masks, strict=True))
        del round_.members[backlog.peer.id]
        incomplete, hopeless = set(), set()
        for _, wanted, place, _ in member.rows:
            if not backlog.is_flying(wanted, round_.number):
                continue
            backlog.land(wanted, round_.number, missing[place])
            if not missing[place]:
                self._counters.no_cache_bytes += wanted.length
                self._counters.ordinary_cache_bytes += wanted.uncached_bytes
                backlog.bulk_served_at = backlog.bulk_served_at if wanted.due else now
            elif wanted.hopeless:
                hopeless.add(wanted.content.number)
            else:
                incomplete.add(wanted.content.number)
        self._redirect(backlog, hopeless)
        # In a crowd, repairs wait for the device's next turn. So do losses that it cannot know of.
        if self._everyone_seated and round_.ended_at is not None:
            self._note_neglect(backlog, incomplete, now)

    def _note_neglect(self, backlog: Backlog, numbers: set[int], now: float) -> bool:
        files = (backlog.waiting[number] for number in numbers & backlog.waiting.keys())
        if neglected := any(file.stalled for file in files):
            self._neglected_since = min(self._neglected_since, now)
        return neglected

    def _redirect(self, backlog: Backlog, numbers: set[int]) -> None:
        if numbers:
            for number in numbers:
                self._stale |= backlog.cancel(number)
            self.outbox.append((backlog.peer.id, messages.Direct(sorted(numbers), self.fill)))

    def _chase_reports(self, now: float) -> None:
        for round_ in list(self._open.values()):
            if round_.ended_at is None:
                continue
            if now > round_.ended_at + _GIVE_UP_AFTER:
                for device in list(round_.members):
                    self._demote(device, self._demotions.for_silence(device, now))
            elif now > round_.ended_at + _REMIND_AFTER and not round_.reminded:
                round_.reminded = True
                self.outbox += [(device, messages.End(round_.number)) for device in round_.members]
            if not round_.members:
                del self._open[round_.number]

    def _demote(self, device: str, demotion: messages.Demote) -> None:
        self.leave(device)
        self.outbox.append((device, demotion))


def _can_wait(seconds: float) -> float:
    """How long a deadline this far off can do without a new plan."""
    return max(0.0, seconds - _PRESSING_SECONDS) / 3
