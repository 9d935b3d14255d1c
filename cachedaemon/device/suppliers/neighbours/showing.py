"""What this device shows its neighbours of its bytes, in the protocol's terms."""

import numpy as np
from numpy.typing import NDArray

from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.suppliers.neighbours.asking import Asking
from cachedaemon.levels.pool import Sample
from cachedaemon.protocol.limits import MAX_SHOWN_TRANSFERS
from cachedaemon.protocol.manifest import Manifest
from cachedaemon.protocol.sharing import Progress, Stage, label_of, pack_stages

_AS_STAGES = bytes([Stage.UNWANTED, Stage.VERIFIED]).ljust(256, b"\0")


def levels_by_label(local: LocalBytes) -> dict[int, int]:
    levels = ((content, local.level(content)) for content in local.contents())
    return {label_of(content): level for content, level in levels if level}


def progress_by_label(staging: Staging, wants: Wants, asking: Asking) -> dict[int, Progress]:
    transfers = list(staging.transfers.values())[:MAX_SHOWN_TRANSFERS]
    stages = {each.content: each.verified.translate(_AS_STAGES) for each in transfers}
    for want in wants:
        if want.file and want.content in stages:
            stages[want.content][want.block] = asking.stage(want)
    found = (
        Progress(label_of(t.content.id), t.bytes_arrived, pack_stages(stages[t.content]))
        for t in transfers
    )
    return {each.label: each for each in found}


def held_by_site(manifest: Manifest, local: LocalBytes, asking: Asking) -> float:
    """The part of the catalog's bytes that this device or a connected neighbour holds."""
    return max(_held(manifest, sizes, local, asking) for sizes in _views(manifest))


def _views(manifest: Manifest) -> list[NDArray[np.int64]]:
    """Caches hold packed forms, and output folders hold files."""
    return [manifest.stock_sizes, manifest.file_sizes] if manifest.forms else [manifest.sizes]


def _held(manifest: Manifest, sizes: NDArray[np.int64], local: LocalBytes, asking: Asking) -> float:
    sample = Sample(sizes, lambda at: manifest.contents[int(manifest.numbers[at])].id)
    labels = list(map(label_of, sample.ids))
    return sample.held(
        [local.cache.seed, *(each.seed for each in asking.neighbours)],
        [list(map(local.level, sample.ids)), *(n.levels.at(labels) for n in asking.neighbours)],
    )
