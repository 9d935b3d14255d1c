"""Whether a site's own rounds show that `--coordinate` would pay. No I/O, and nothing is kept."""

import statistics
from collections.abc import Sequence

import numpy as np

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.cells.seeds import Slot
from cachedaemon.levels.prediction import WORTHWHILE, coordination_of, cover_load
from cachedaemon_origin.access.dealing import deck_size
from cachedaemon_origin.demand.history import Overlap
from cachedaemon_origin.stats import RoundStats

# Only XORs gain. A mixed round does not say how many of its packets they were.
_XOR_PART = {"xor": 1.0, "mixed": 0.5}


def would_pay(
    levels: Sequence[float], seen: Overlap, recent: Sequence[RoundStats], file_cells: float
) -> bool:
    """`levels` has the mean level of each enrolled device. `seen` and `recent` are of one link."""
    site, packets = len(levels), sum(each.packets for each in recent)
    if site < 2 or not packets or seen.cells < site * file_cells:
        return False
    together = seen.device_cells / seen.cells
    if together <= site / 2:
        return False
    size = deck_size(site)
    coordination = coordination_of([Slot(n // size, size, n % size).seed for n in range(site)])
    q = statistics.median(levels) / FULL_LEVEL
    portion = statistics.fmean(
        [each.cells / max(each.devices, 1) for each in recent], [each.packets for each in recent]
    )
    terms = np.array(together), np.array(q), portion / max(1 - q, 1 / FULL_LEVEL)
    saving = 1 - float(cover_load(*terms, coordination) / cover_load(*terms))
    xors = sum(each.packets * _XOR_PART.get(each.scheme, 0) for each in recent)
    return saving * xors / packets >= WORTHWHILE
