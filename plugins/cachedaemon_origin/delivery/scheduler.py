"""When rounds start and stop on one link. It takes messages and the time, and does no I/O.

Downloads and fills each have a lane, and their rounds live the same life. Downloads always have
the link first. The next round is planned while the last is still going out, and never waits for
reports.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count

from cachedaemon.cells.packet_kind import Kind
from cachedaemon.coding.policy import Policy
from cachedaemon.protocol import messages
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Manifest
from cachedaemon.protocol.packets import KEY_BYTES, ROUND_NUMBERS
from cachedaemon_origin.delivery.arrivals import Arrivals
from cachedaemon_origin.delivery.backlog import Backlog, Peer
from cachedaemon_origin.delivery.demotions import Demotions
from cachedaemon_origin.delivery.fill_group import FillGroup
from cachedaemon_origin.delivery.lane import Lane
from cachedaemon_origin.delivery.rate_control import Observation, RateControl
from cachedaemon_origin.delivery.rounds import Mark, Round
from cachedaemon_origin.delivery.seating import seat, seat_in_step
from cachedaemon_origin.delivery.slice_wants import SliceWants
from cachedaemon_origin.delivery.timetable import BULK_SECONDS, Timetable
from cachedaemon_origin.stats import Counters

_REPORT_WAIT = 0.15
"""Repairs code better together, so an idle link waits this long for the other reports."""
_REMIND_AFTER, _GIVE_UP_AFTER = 1.5, 15.0
_MOST_REPORTERS = 64
_URGENT_MS = 1000
"""The deadline of what is merely called urgent."""
_PRESSING_SECONDS, _SHORTEST_REVIEW = 3.0, 1.0
"""A new deadline this near cuts a round at once. Otherwise a round runs at least this long."""
# Nobody waits for a fill, so this only sets the length of its rounds.
_FILL_DELAY = 1.0


@dataclass(frozen=True)
class Timing:
    gather: float
    max_delay: float
    rate: float | None
    fill_rate: float | None = None


class Scheduler:
    def __init__(
        self, timing: Timing, policy: Policy, counters: Counters, random: Callable[[int], bytes]
    ) -> None:
        self.downloads = downloads = Lane(False, policy, timing.max_delay, RateControl(timing.rate))
        fill_control = RateControl(timing.fill_rate or timing.rate)
        self.fills = Lane(True, Policy.UNCODED, _FILL_DELAY, fill_control)
        self.lanes = self.downloads, self.fills
        # To the rest of the origin, a link's devices, rate and rounds are those of its downloads.
        self.backlogs, self.control = downloads.backlogs, downloads.control
        self.sending = downloads.sending
        self.manifest = Manifest()
        self.slices: Mapping[int, Content] = {}
        """They can be sent too, though the manifest does not list them."""
        self.outbox: list[tuple[str, messages.Message]] = []
        self._counters, self._random = counters, random
        self._numbers = count(int.from_bytes(random(2), "big") + 1)
        self._arrivals = Arrivals(timing.gather, timing.max_delay)
        self._slice_wants = SliceWants()
        self._fill_group = FillGroup(self.fills.backlogs)
        self._demotions = Demotions()
        self._link_bytes = 0

    @property
    def unreported_bytes(self) -> int:
        """Sent, with the devices yet to say what they got from it."""
        return sum(r.counted_bytes for r in self.downloads.unreported.values() if r.members)

    @property
    def busy(self) -> bool:
        """While this holds, call `draft` every few milliseconds."""
        is_filling = self.fills.busy or bool(self.fills.backlogs)
        return self.downloads.busy or is_filling or bool(self._slice_wants)

    @property
    def burst(self) -> int:
        return self.downloads.burst

    def lane_of(self, round_: Round) -> Lane:
        return self.fills if round_.fill else self.downloads

    # What devices say.

    def join(self, peer: Peer, now: float) -> None:
        self.leave(peer.id)
        self.backlogs[peer.id] = Backlog(peer, now)

    def leave(self, device: str) -> None:
        if backlog := self.backlogs.get(device):
            backlog.peer.interrupted = backlog.files
            self._arrivals.asked.discard(device)
            self._slice_wants.cancel(device)
            for lane in self.lanes:
                lane.remove(device)

    def expel(self, device: str) -> None:
        """Stops every round whose key it has, even one that it has reported on or left."""
        self.leave(device)
        for round_ in (*self.downloads.sending, *self.fills.sending):
            if device in round_.key_holders:
                round_.cut(round_.sent)

    def handle(self, device: str, message: object, now: float) -> None:
        if not (backlog := self.backlogs.get(device)):
            return
        match message:
            case messages.Want():
                self._want(backlog, self._slice_wants.hold(device, message, self.slices, now), now)
            case messages.Cancel(spans=spans):
                for span in spans:
                    self._slice_wants.cancel(device, span.number)
                    self.downloads.stale |= backlog.cancel(span.number, span.blocks)
            case messages.Filling(active=True):
                self._fill_group.expect(now)
                self.fills.remove(device)
                self.fills.backlogs[device] = Backlog(backlog.peer, now)
            case messages.Filling():
                self.fills.remove(device)
            case messages.WantFill(spans=spans) if device in self.fills.backlogs:
                self._add_spans(self.fills, self.fills.backlogs[device], spans)
            case messages.Progress(round=number) | messages.Report(round=number):
                round_ = self.downloads.unreported.get(number) or self.fills.unreported.get(number)
                if not round_ or device not in round_.members:
                    return
                if isinstance(message, messages.Report):
                    self._report(round_, device, message, now)
                else:
                    self._progress(round_, device, message, now)

    def withdraw(self, lane: Lane, numbers: set[int]) -> None:
        """These contents cannot be read. HTTPS will tell each device why."""
        for backlog in lane.backlogs.values():
            self._redirect(lane, backlog, numbers & backlog.files.keys())

    def set_manifest(self, manifest: Manifest) -> None:
        self.manifest = manifest
        for lane in self.lanes:
            wanted = {number for backlog in lane.backlogs.values() for number in backlog.files}
            self.withdraw(lane, {number for number in wanted if not self._content(number)})

    # The life of a round: `draft`, `Round.make_plan`, `launch`, `sent` many times, `finish`.

    def draft(self, now: float) -> Round | None:
        """The next round, if it is time to plan one."""
        for device, want in self._slice_wants.release(now):
            self._want(self.backlogs[device], want, now)
        for lane in self.lanes:
            self._chase_reports(lane, now)
        self.outbox += self._fill_group.news(len(self.backlogs), now)
        if self.downloads.busy:
            self.fills.stop_sending()
        elif self._fill_group.is_ready(now):
            return self._draft(self.fills, now)
        if self._arrivals.is_rush(len(self.backlogs), now):
            self.downloads.stop_sending()
        elif self.sending or not self._awaits_company(now):
            return self._draft(self.downloads, now)
        return None

    def launch(self, round_: Round, now: float) -> None:
        lane = self.lane_of(round_)
        lane.plan_seconds = max(now - lane.drafted_at, lane.plan_seconds / 2)
        if (round_.plan.kinds == Kind.LINEAR).any():
            for row in round_.rows:
                row.wanted.combined = True
        for_deadlines = max(_SHORTEST_REVIEW, _can_wait(round_.soonest_due))
        round_.review_at = now + min(lane.review_after(round_), for_deadlines)
        portions = round_.portions.pack()
        reporters = min(len(round_.members), _MOST_REPORTERS)
        progress_ms = round(1000 * lane.control.progress_seconds(reporters))
        for place, (device, member) in enumerate(round_.members.items()):
            seats = messages.to_word(member.seats)
            asked_ms = progress_ms if place < reporters else 0
            announcement = messages.Round(
                round_.number, round_.key, seats, portions, asked_ms, lane.fill
            )
            self.outbox.append((device, announcement))
        round_.key_holders = set(round_.members)
        lane.control.expect(list(round_.members)[:reporters], now)
        lane.sending.append(round_)

    def sent(self, round_: Round, packets: int, link_bytes: int, now: float) -> None:
        if not round_.marks:
            round_.marks.append(Mark(0, now, self._link_bytes))
        self._link_bytes += link_bytes
        round_.sent += packets
        round_.marks.append(Mark(round_.sent, now, self._link_bytes))

    def finish(self, round_: Round, now: float) -> None:
        self.lane_of(round_).sending.remove(round_)
        round_.ended_at = now
        round_.marks.append(Mark(round_.sent, now, self._link_bytes))

    def _awaits_company(self, now: float) -> bool:
        """Whether an idle link should wait for more requests, reports or returning devices."""
        lane = self.downloads
        reports_due = bool(lane.unreported) and 0 <= now - lane.neglected_since < _REPORT_WAIT
        return reports_due or self._arrivals.are_awaited(len(self.backlogs), now)

    def _draft(self, lane: Lane, now: float) -> Round | None:
        if not lane.make_way(now):
            return None
        waiting = [backlog for backlog in lane.backlogs.values() if backlog.waiting]
        lane.neglected_since, lane.stale = math.inf, False
        if not waiting:
            return None

        # Only a round that can be coded gains by its length.
        cells = lane.cells_at(lane.control.hoped_rate if len(waiting) > 1 else lane.control.rate)
        timetable = Timetable(waiting, now)
        if timetable.soonest < BULK_SECONDS / 2:
            cells //= 2  # Cells for the far future would take the places of nearer ones.
        if lane.fill:
            seating = seat_in_step(waiting, cells)
        else:
            may_crowd_seats = lane.policy not in (Policy.XOR, Policy.UNCODED)
            seating = seat(waiting, timetable, cells, may_crowd_seats, lane.max_delay / 2)
            self._arrivals.round_drafted()
        longest = min(cells, max(portion.cells for portion in seating.portions))
        lane.hoped_cells = longest if longest > lane.cells_at(lane.control.rate) else 0
        number, key = next(self._numbers) % ROUND_NUMBERS, self._random(KEY_BYTES)
        round_ = Round(number, key, seating, timetable, self.manifest, lane.fill)
        for member in round_.members.values():
            member.backlog.served_at, member.backlog.is_new = now, False
        if any(backlog.is_new for backlog in waiting):
            lane.neglected_since = now
        lane.unreported[number] = round_
        lane.everyone_seated, lane.drafted_at = seating.everyone, now
        return round_

    # Wants and reports.

    def _add_spans(self, lane: Lane, backlog: Backlog, spans: list[messages.Span]) -> int:
        """Returns the bytes of the blocks that the device turned out to have cached whole."""
        contents = {s.number: content for s in spans if (content := self._content(s.number))}
        self._redirect(lane, backlog, {s.number for s in spans if s.number not in contents})
        known = (span for span in spans if span.number in contents)
        cached = [(span.number, backlog.want(contents[span.number], span)) for span in known]
        return sum(size for number, size in cached if self._is_file(number))

    def _content(self, number: int) -> Content | None:
        return self.slices.get(number) or self.manifest.contents.get(number)

    def _is_file(self, number: int) -> bool:
        """Only the device knows how much of a pack's cached part it has used."""
        return number not in self.manifest.forms.parts

    def _want(self, backlog: Backlog, want: messages.Want, now: float) -> None:
        lane = self.downloads
        if not backlog.files:
            backlog.bulk_served_at = now
        if want.gather and not any(other.files for other in self.backlogs.values()):
            self._arrivals.first_request(now)
        elif want.gather and want.spans and not backlog.files:
            self._arrivals.further_request(now)
        resumes = backlog.is_resuming(now) and not (want.gather or want.urgent)
        if resumes and not backlog.files:
            self._arrivals.returned(now)
        self._arrivals.asked.add(backlog.peer.id)
        numbers = {span.number for span in want.spans}
        cached = self._add_spans(lane, backlog, want.spans)
        backlog.peer.baselines.see(self._counters, cached, 0)
        if resumes:
            backlog.recall(numbers)
        deadlines = want.deadlines
        if want.urgent and not deadlines:
            deadlines = [
                messages.Deadline(s.number, s.first, s.count, _URGENT_MS) for s in want.spans
            ]
        soonest = min((backlog.set_deadline(each, now) for each in deadlines), default=math.inf)
        lane.neglected_since = min(lane.neglected_since, now + _can_wait(soonest - now))
        stalled = lane.note_neglect(backlog, numbers - {each.number for each in deadlines}, now)
        if soonest < now + _PRESSING_SECONDS or (stalled and want.gather):
            backlog.is_new |= bool(self.sending)

    def _progress(self, round_: Round, device: str, message: messages.Progress, now: float) -> None:
        lane, member = self.lane_of(round_), round_.members[device]
        sequence = min(message.sequence + 1, round_.sent)
        if sequence <= member.sequence:
            return
        first, last = round_.mark_of(member.sequence - 1), round_.mark_of(sequence - 1)
        if member.heard_at is None:
            lane.control.observe_delay(device, now - round_.mark_of(0).time)
        else:
            sample = Observation(
                first_sent=first.time,
                delay=now - last.time,
                expected=round_.addressed(member.seats, member.sequence, sequence),
                received=max(0, message.packets - member.packets),
                link_bytes=round_.bytes_between(member.sequence, sequence),
                seconds=now - member.heard_at,
            )
            lane.control.observe(device, sample, now, round_.has_company(member))
            if reason := lane.control.too_slow(device, now):
                self._dismiss(lane, device, reason, now)
        member.sequence, member.packets, member.heard_at = sequence, message.packets, now

    def _report(self, round_: Round, device: str, report: messages.Report, now: float) -> None:
        lane, member = self.lane_of(round_), round_.members.pop(device)
        backlog, places = member.backlog, round_.portions.places(member.seats)
        masks = messages.unpack_missing(report.missing, len(places))
        missing = dict(zip(places, masks, strict=True))
        incomplete, hopeless = set[int](), set[int]()
        for _, wanted, place, _ in member.rows:
            if not backlog.is_flying(wanted, round_.number):
                continue
            backlog.land(wanted, round_.number, missing[place])
            if missing[place]:
                (hopeless if wanted.hopeless else incomplete).add(wanted.content.number)
            elif not lane.fill:
                is_file, uncached = self._is_file(wanted.content.number), wanted.uncached_bytes
                backlog.peer.baselines.see(
                    self._counters, wanted.length if is_file else uncached, uncached
                )
                if not wanted.due:
                    backlog.bulk_served_at = now
        self._redirect(lane, backlog, hopeless)
        # A repair may cut the next round short, but not while others wait for a seat. Nor does a
        # report that came before the round's end: what it lacks may still be on its way.
        if lane.everyone_seated and round_.ended_at is not None:
            lane.note_neglect(backlog, incomplete, now)

    def _redirect(self, lane: Lane, backlog: Backlog, numbers: set[int]) -> None:
        if numbers:
            for number in numbers:
                lane.stale |= backlog.cancel(number)
            self.outbox.append((backlog.peer.id, messages.Direct(sorted(numbers), lane.fill)))

    def _chase_reports(self, lane: Lane, now: float) -> None:
        for round_ in list(lane.unreported.values()):
            if round_.ended_at is None:
                continue
            if now > round_.ended_at + _GIVE_UP_AFTER:
                for device in list(round_.members):
                    self._dismiss(lane, device, None, now)
            elif now > round_.ended_at + _REMIND_AFTER and not round_.reminded:
                round_.reminded = True
                self.outbox += [(device, messages.End(round_.number)) for device in round_.members]
            if not round_.members:
                del lane.unreported[round_.number]

    def _dismiss(self, lane: Lane, device: str, slowness: str | None, now: float) -> None:
        """Sends a slow or silent device to HTTPS. A slow fill does not cost it the link."""
        if lane.fill:
            lane.remove(device)
            self.outbox.append((device, messages.Company(False, dismissed=True)))
        else:
            self.leave(device)
            self.outbox.append((device, self._demotions.next(device, slowness, now)))


def _can_wait(seconds: float) -> float:
    """How long a deadline this far off can do without a new plan."""
    return max(0.0, seconds - _PRESSING_SECONDS) / 3
