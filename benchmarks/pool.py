"""What sharing devices still need from the origin, under the advice for coding and for a pool.

Requests and absences are drawn at random, and the cells are those of the real shuffles.
"""

import numpy as np

from cachedaemon.cells.seeds import Slot
from cachedaemon.coding.placement import holders
from cachedaemon.levels.advice import advise
from cachedaemon.levels.pool import Member, advise_pool
from cachedaemon.levels.prediction import coordination_of

DEVICES, FILES, FILE_BYTES, REQUESTS = 8, 200, 1 << 24, 4000


def missed(members: list[Member], levels: np.ndarray, weights: np.ndarray) -> float:
    """The part of a lone request that no device that is on holds."""
    random = np.random.default_rng(1)
    contents = [random.bytes(32) for _ in levels]
    seeds = [member.seed for member in members]
    masks = holders(seeds, np.tile(levels, (len(seeds), 1)), contents, [0] * len(levels))
    presences = np.array([member.presence for member in members])
    on = random.random((REQUESTS, len(seeds))) < presences
    on[np.arange(REQUESTS), random.choice(len(seeds), REQUESTS, p=presences / presences.sum())] = 1
    present = (on @ (1 << np.arange(len(seeds)))).astype(np.uint64)
    files = random.choice(len(levels), REQUESTS, p=weights / weights.sum())
    return float((masks[files] & present[:, None] == 0).mean())


def compare(coordinated: bool, fraction: float, presence: float) -> dict[str, float]:
    weights, sizes = np.arange(1, FILES + 1) ** -0.8, np.full(FILES, FILE_BYTES)
    size = int(sizes.sum() * fraction)
    seeds = [Slot(1, DEVICES, n).seed if coordinated else n + 1 for n in range(DEVICES)]
    members = [Member(seed, size, presence) for seed in seeds]
    advice = {
        "lone": advise(weights, sizes, size, 1),
        "together": advise(weights, sizes, size, DEVICES, size, coordination_of(seeds)),
        "even": np.full(FILES, int(256 * fraction)),
        "pool": advise_pool(weights, sizes, size, members),
    }
    return {name: missed(members, levels, weights) for name, levels in advice.items()}


if __name__ == "__main__":
    for case in ((c, f, p) for c in (True, False) for f in (0.05, 0.25) for p in (1, 0.5)):
        print(
            "coordinated {}, caches of {:.0%}, on {:.0%}:".format(*case),
            *(f"{name} {part:.3f}" for name, part in compare(*case).items()),
        )
