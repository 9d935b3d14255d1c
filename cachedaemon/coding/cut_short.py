"""What the first packets of a round deliver, for when it is cut short.

This reads a plan the way a device does, from recipients and indices alone. It assumes that nothing
is lost and that every combination is of use.
"""

import numpy as np

from cachedaemon.cells.arrays import bincount
from cachedaemon.cells.geometry import BLOCK_CELLS, GENERATION_CELLS, MAX_PORTION_CELLS, MAX_SEATS
from cachedaemon.cells.masks import (
    ONE,
    Masks,
    Numbers,
    bit_counts,
    boundaries,
    lowest_bits,
    set_bits,
)
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.coding.plan_records import Demand, Plan


def carried(demand: Demand, plan: Plan, sent: int) -> Masks:
    """The wanted cells of each row that the first `sent` packets deliver.

    A row whose seat got only j combinations of a generation counts its lowest j wanted cells.
    """
    kinds, recipients = plan.kinds[: max(sent, 0)], plan.recipients[: max(sent, 0)]
    if not len(kinds):
        return np.zeros_like(demand.wanted)
    seats, blocks, starts = (
        column.astype(np.int64) for column in (demand.seats, demand.blocks, demand.starts)
    )
    # An entry is a block in a seat. In a crowd round it stands for several rows.
    keys, firsts, entry_of_row = np.unique(
        blocks * MAX_SEATS + seats, return_index=True, return_inverse=True
    )
    origins = (seats * MAX_PORTION_CELLS + starts)[firsts]
    by_origin = np.argsort(origins)

    # From here on there is one element for each recipient of each packet.
    packets, receivers = set_bits(recipients)
    is_xor = kinds[packets] == Kind.XOR.value
    turns = np.arange(len(packets)) - boundaries(bit_counts(recipients))[packets]
    owners = np.where(is_xor, receivers, lowest_bits(recipients)[packets])
    named = owners * MAX_PORTION_CELLS + plan.indices[plan.offsets[packets] + turns * is_xor]
    named_entries = by_origin[np.searchsorted(origins[by_origin], named, side="right") - 1]
    entries = np.searchsorted(keys, keys[named_entries] - owners + receivers)
    cells = entries * BLOCK_CELLS + named - origins[named_entries]

    is_linear = kinds[packets] == Kind.LINEAR.value
    arrived = np.zeros(len(keys) * BLOCK_CELLS, np.bool_)
    arrived[cells[~is_linear]] = True
    whole = np.packbits(arrived, bitorder="little").view("<u8").reshape(len(keys), -1)
    combinations = bincount(cells[is_linear] // GENERATION_CELLS, minlength=whole.size)
    solved = _lowest(demand.wanted, combinations.reshape(whole.shape)[entry_of_row])
    delivered: Masks = demand.wanted & whole[entry_of_row] | solved
    return delivered


def _lowest(masks: Masks, counts: Numbers) -> Masks:
    """The lowest `counts` set bits of each mask."""
    enough = counts >= bit_counts(masks)
    result = masks * enough
    partial = np.nonzero(~enough & (counts > 0))
    rest, limits = masks[partial], counts[partial]
    for taken in range(limits.max(initial=0)):
        rest &= rest - ONE * (limits > taken)
    result[partial] = masks[partial] ^ rest
    return result
