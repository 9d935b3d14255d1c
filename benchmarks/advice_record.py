"""What a device has been advised, read from its state folder, to judge a fall in its levels by."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path

import numpy as np

from cachedaemon.device.contents.footprint import Footprint
from cachedaemon.device.filling.size_fitting import choose_targets, content_budget
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.protocol.advice import Advice
from cachedaemon.protocol.manifest import Manifest

Levels = dict[tuple[str, float], int]
"""By path and modification time, which tells the versions of a file apart."""

_LOOK_SECONDS = 0.01


class AdviceRecord:
    """Each manifest and each piece of advice that the device has saved while this was `taking`."""

    def __init__(self, state: Path, cache_size: int) -> None:
        self._state, self._cache_size = state, cache_size
        self._seed = int(json.loads((state / "identity.json").read_bytes())["seed"], 16)
        self._manifests: dict[bytes, Manifest] = {}
        self._advice: dict[bytes, Advice] = {}

    @contextmanager
    def taking(self) -> Iterator[None]:
        done = threading.Event()

        def keep_looking() -> None:
            while not done.wait(_LOOK_SECONDS):
                self._look()

        self._manifests, self._advice = {}, {}
        self._look()
        thread = threading.Thread(target=keep_looking)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        self._look()

    def lowest(self, *held: Levels) -> Levels:
        """The least that any of the advice leaves of each file, once it is fitted to the cache.
        The fit depends a little on what is `held`."""
        lowest: Levels = {}
        for manifest, advice in product(self._manifests.values(), self._advice.values()):
            footprint = Footprint(manifest, self._seed)
            size = content_budget(manifest, self._cache_size)
            keys = {e.content: (path, e.mtime_ns / 1e9) for path, e in manifest.entries.items()}
            for levels in ({}, *held):
                current = np.array([levels.get(keys[c], 0) for c in footprint.contents], np.int64)
                targets = choose_targets(footprint, advice, current, size)
                for content, level in targets.levels.items():
                    lowest[keys[content]] = min(level, lowest.get(keys[content], level))
        return lowest

    def _look(self) -> None:
        with suppress(FileNotFoundError):
            if (saved := (self._state / "manifest").read_bytes()) not in self._manifests:
                self._manifests[saved] = ManifestCopy(self._state).manifest
        try:
            packed = (self._state / "advice").read_bytes().partition(b"\n")[2]
        except FileNotFoundError:
            packed = Advice().pack()
        if packed not in self._advice:
            self._advice[packed] = Advice().updated(packed)
