"""What the site has asked for, by path, and its copy on disk.

A new version of a file thus starts with the popularity of the old. All of this blocks, and belongs
to one thread at a time.
"""

import heapq
import zlib
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import ArrayLike, NDArray

from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.levels.popularity import Popularity
from cachedaemon.protocol.encoding import decode, encode, inflate
from cachedaemon.protocol.limits import MAX_MANIFEST_BYTES
from cachedaemon.protocol.manifest import Manifest
from cachedaemon_origin.demand.weights import Factors
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.stats import PopularFile

FILE_NAME = "popularity"
_FILES_SHOWN = 10

_Amount = Annotated[float, Meta(ge=0, le=1e300)]


class Overlap(Struct, frozen=True, array_like=True):
    """Decayed sums over a link's rounds, as they were at `time`."""

    cells: _Amount = 0.0
    device_cells: _Amount = 0.0
    """Each round's cells, times its devices."""
    time: _Amount = 0.0


class _Saved(Struct, array_like=True):
    files: list[tuple[str, float, float, float]]
    links: dict[str, Overlap]


class History:
    def __init__(self, settings: OriginSettings) -> None:
        self._file = StateFile(
            settings.state / FILE_NAME, title="popularity", if_damaged="counting requests from zero"
        )
        self._popularity = Popularity(settings.half_life)
        self._factors = Factors(settings.weight)
        self._half_life = settings.half_life
        self._manifest = Manifest()
        self._paths: dict[int, list[str]] = {}

    def load(self) -> dict[str, Overlap]:
        """Also returns what was saved of each link."""
        saved = self._file.load(_parse) or _Saved([], {})
        self._popularity.load(saved.files)
        return saved.links

    def save(self, links: dict[str, Overlap]) -> None:
        self._file.save([zlib.compress(encode(_Saved(self._popularity.dump(), links)), 1)])

    def count(self, manifest: Manifest, requests: Mapping[int, float], now: float) -> None:
        """`requests` are by content number. Each counts for every path with that content."""
        if manifest is not self._manifest and manifest.entries:
            self._manifest, self._paths = manifest, {}
            for path, entry in manifest.entries.items():
                self._paths.setdefault(entry.content.number, []).append(path)
            self._popularity.set_files(manifest.entries, now)
        for number, amount in requests.items():
            for path in self._paths.get(number, ()):
                self._popularity.count(path, now, amount)

    def weights(self, manifest: Manifest, now: float) -> NDArray[np.float64]:
        """For each content, in the order of `numbers`: the greatest weight among its paths. A pack
        or a recipe has that of the weightiest file that needs it."""
        paths = list(manifest.entries)
        by_path = self._popularity.weights(paths, now) * self._factors.of(paths)
        numbers = np.array([entry.content.number for entry in manifest.entries.values()], np.uint32)
        order = np.argsort(manifest.numbers)
        weights = np.zeros(len(order))
        ascending = manifest.numbers[order]

        def places(numbers: ArrayLike) -> NDArray[np.intp]:
            """Of those that are in the manifest."""
            asked = np.asarray(numbers, np.uint32)
            at = ascending.searchsorted(asked).clip(max=len(ascending) - 1)
            return np.asarray(order[at[ascending[at] == asked]])

        np.maximum.at(weights, places(numbers), by_path)
        needed: dict[int, float] = {}
        for number, form in sorted(manifest.forms.by_recipe.items(), reverse=True):
            weight = max(weights[places(form.makes)].max(initial=0), needed.get(number, 0))
            weights[places([part.number for part in form.parts])] = weight
            needed |= {need: max(weight, needed.get(need, 0)) for need in form.needs}
        return weights

    def most_popular(self, now: float) -> list[PopularFile]:
        rows = heapq.nlargest(_FILES_SHOWN, self._popularity.dump(), key=lambda row: row[1])
        return [
            PopularFile(path, requests * 0.5 ** (max(0, now - then) / self._half_life))
            for path, requests, _, then in rows
            if requests
        ]


def _parse(body: bytes) -> _Saved:
    return decode(inflate(body, MAX_MANIFEST_BYTES), _Saved)
