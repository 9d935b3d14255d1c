"""Plan a round: choose between XOR and linear delivery, and put the packets in sending order.

Whatever the policy, a plan delivers every wanted cell, and each recipient of a packet holds all
that it needs to use it. Packets go out by the front of the portions that they serve, so that any
prefix of a round is fair to every seat; or by their deadlines, where there are any.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.arrays import bincount, repeat
from cachedaemon.cells.geometry import MAX_PORTION_CELLS, MAX_SEATS
from cachedaemon.cells.masks import Numbers, bit_counts, boundaries
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.coding import packet_sets
from cachedaemon.coding.cut_short import carried
from cachedaemon.coding.packet_sets import GENERATIONS, Packets, Wants, Xor
from cachedaemon.coding.plan_records import Demand, Plan
from cachedaemon.coding.policy import Policy

__all__ = ["Demand", "Plan", "carried", "plan"]

# Within about this many packets, those of one size go together: they can share a system call.
STRETCH_PACKETS = 256


@dataclass(frozen=True)
class _Mix:
    """Linear delivery for some files, and XOR for the rest."""

    linear_files: NDArray[np.bool_]
    xor_packets: list[Packets]
    count: int


class _Choices:
    """The ways to deliver one round. Each cover is run only when needed, and at most once."""

    def __init__(self, demand: Demand) -> None:
        self.wants = wants = Wants(demand)
        self._holders = demand.holders
        block_costs = wants.costs.reshape(-1, GENERATIONS).sum(axis=1)
        self._linear_costs = bincount(wants.files, block_costs)
        self.crowd = demand.holders is None
        self.can_xor = not self.crowd and wants.seats.min() < wants.seats.max()
        every_file = np.ones(len(self._linear_costs), np.bool_)
        self.all_linear = _Mix(every_file, [], int(block_costs.sum()))

    @cached_property
    def _xor(self) -> Xor:
        assert self._holders is not None
        return Xor(self.wants, self._holders)

    @cached_property
    def all_xor(self) -> _Mix:
        return self._mix(~self.all_linear.linear_files)

    @cached_property
    def cheapest(self) -> _Mix:
        best = self.all_linear
        if not self.can_xor or self._holders is None or not self._holders.any():
            return best
        wants = self.wants
        shared = np.zeros_like(best.linear_files)
        shared[wants.files[bincount(wants.blocks) > 1]] = True
        surely_linear = self._linear_costs < bincount(wants.files, self._xor.floors)
        trials = {files.tobytes(): files for files in (~best.linear_files, surely_linear, shared)}
        floors = {key: self._floor(files) for key, files in trials.items() if not files.all()}
        for key in sorted(floors, key=floors.__getitem__):
            # To win it must save a whole packet. The other half allows for rounding.
            if floors[key] < best.count - 0.5:
                mix = self._mix(trials[key]) if trials[key].any() else self.all_xor
                best = min(best, mix, key=lambda each: each.count)
        return best

    def _floor(self, linear_files: NDArray[np.bool_]) -> float:
        rest = self._xor.floor(~linear_files[self.wants.files])
        return rest + float(self._linear_costs[linear_files].sum())

    def _mix(self, linear_files: NDArray[np.bool_]) -> _Mix:
        packets = self._xor.packets(~linear_files[self.wants.files])
        count = sum(len(part.recipients) for part in packets)
        return _Mix(linear_files, packets, count + int(self._linear_costs[linear_files].sum()))

    def packets(self, mix: _Mix) -> list[Packets]:
        if not mix.linear_files.any():
            return mix.xor_packets
        return mix.xor_packets + packet_sets.linear(self.wants, mix.linear_files[self.wants.files])


def plan(demand: Demand, policy: Policy, cached_files: float) -> Plan:
    """The packets for one round. `cached_files` is M, the mean cache in files of mean size."""
    if demand.seats.min(initial=0) < 0 or demand.seats.max(initial=0) >= MAX_SEATS:
        raise ValueError("a seat is 0 to 63")
    cells = int(np.bitwise_count(demand.wanted).sum())
    if not cells:
        none = np.zeros(0, np.int64)
        nothing = Packets(Kind.PLAIN, none.astype(np.uint64), none, none)
        return _in_order([nothing], "nothing is wanted", None, 1)
    choices = _Choices(demand)
    if policy is Policy.UNCODED:
        parts, why = packet_sets.uncoded(choices.wants), "the policy is uncoded"
        count = len(parts[0].recipients)
    else:
        mix, why = _choose(choices, policy, cached_files)
        parts, count = choices.packets(mix), mix.count
    fewest = choices.cheapest.count
    cheaper = (Policy.CHEAPEST, fewest) if fewest < count else None
    reason = f"{why}: {count:,} packet{'s' * (count != 1)} in place of {cells:,}"
    result = _in_order(parts, reason, cheaper, 1 if choices.wants.is_timed else STRETCH_PACKETS)
    # Linear delivery sends plain cells wherever they do as well, which may be everywhere.
    linear = policy is Policy.LINEAR or (policy is Policy.THRESHOLD and cached_files <= 1)
    return replace(result, scheme="linear") if linear else result


def _choose(choices: _Choices, policy: Policy, cached_files: float) -> tuple[_Mix, str]:
    if policy is Policy.LINEAR:
        return choices.all_linear, "the policy is linear"
    if not choices.can_xor:
        why = "devices share seats" if choices.crowd else "only one device wants cells"
        return choices.all_linear, why
    if policy is Policy.XOR:
        return choices.all_xor, "the policy is xor"
    if policy is Policy.THRESHOLD and cached_files <= 1:
        return choices.all_linear, f"caches hold at most one file (M = {cached_files:.2f})"
    best = choices.cheapest
    linear, files = np.count_nonzero(best.linear_files), len(best.linear_files)
    if linear == files:
        return best, "XOR would save nothing"
    winner = f"XOR for {files - linear:,} of {files:,} files" if linear else "XOR"
    return best, f"{winner} beats the {choices.all_linear.count:,} packets of linear delivery"


def _in_order(
    parts: list[Packets], reason: str, cheaper: tuple[Policy, int] | None, stretch: int
) -> Plan:
    kinds = np.concatenate([np.full(len(part.recipients), part.kind, np.uint8) for part in parts])
    recipients = np.concatenate([part.recipients for part in parts])
    fronts = np.concatenate([part.fronts for part in parts])
    indices = np.concatenate([part.indices for part in parts])
    if fronts.min(initial=0) < 0 or indices.max(initial=0) >= MAX_PORTION_CELLS:
        raise ValueError("a portion has at most 65,536 cells")
    is_xor, is_linear = kinds == Kind.XOR.value, kinds == Kind.LINEAR.value
    sizes = np.where(is_xor, bit_counts(recipients), 1)
    order = _sending_order(fronts, np.where(is_xor, sizes, is_linear), stretch)
    if len(indices) == len(order):
        offsets, gather = np.arange(len(order) + 1), order
    else:
        offsets = boundaries(sizes[order])
        moves = boundaries(sizes)[order] - offsets[:-1]
        gather = repeat(moves, sizes[order]) + np.arange(len(indices))
    scheme = ("uncoded", "xor", "linear", "mixed")[int(is_xor.any()) + 2 * int(is_linear.any())]
    in_order = indices.astype(np.uint16)[gather]
    return Plan(kinds[order], recipients[order], offsets, in_order, scheme, reason, cheaper)


def _sending_order(fronts: Numbers, shapes: Numbers, stretch: int) -> Numbers:
    """Sort by stretch, then shape, then front. A stretch never parts packets of one front."""
    stretches = boundaries(bincount(fronts))[fronts] // stretch
    return np.argsort((stretches * MAX_SEATS + shapes) * MAX_PORTION_CELLS + fronts, kind="stable")
