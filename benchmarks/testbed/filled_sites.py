"""Sites that start with filled caches and no history, without a new fill for each.

A workload is filled once, and its state folders are set aside. Every site then starts from a copy.
Only the latest workload is kept, since each takes gigabytes.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.testbed.catalog import MIB, Catalog
from benchmarks.testbed.network import Network
from benchmarks.testbed.programs import CURRENT, released
from benchmarks.testbed.site import Site

FILE_BYTES = 21 * MIB


@dataclass(frozen=True, kw_only=True)
class Workload:
    files: int | None
    """How many random files the catalog has; None for Python's standard library."""
    caches: tuple[float, ...]
    """Each device's cache size, as a fraction of the catalog."""
    file_bytes: int = FILE_BYTES
    filled: bool = True
    ipv6: bool = False
    coordinated: bool = False
    release: str | None = None
    """The version to run in place of the checkout."""
    playlists: bool = False
    """Each file is cut into the segments of a playlist."""

    @property
    def options(self) -> tuple[str, ...]:
        """What its origin needs."""
        return ("--coordinate", str(len(self.caches))) if self.coordinated else ()

    def cache_sizes(self, catalog: Catalog) -> list[int]:
        total = catalog.size()
        return [round(fraction * total) for fraction in self.caches]


class Bench:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._state = folder / "state"
        self._pristine = folder / "pristine"
        self._prepared: Workload | None = None

    @contextmanager
    def site(self, workload: Workload, network: Network | None = None) -> Iterator[Site]:
        """A site with its catalog and state in place, and no daemon started yet."""
        if workload != self._prepared:
            self._prepare(workload)
        self._remove("state", "output")
        shutil.copytree(self._pristine, self._state, ignore=_sockets, copy_function=_copy)
        with network or Network() as network, self._site(workload, network) as site:
            yield site

    def _prepare(self, workload: Workload) -> None:
        self._prepared = None
        self._remove("catalog", "state", "output", "pristine")
        with Network() as network, self._site(workload, network) as site:
            if workload.files is None:
                site.catalog.add_standard_library()
            elif workload.playlists:
                site.catalog.add_playlists(workload.files, workload.file_bytes)
            else:
                site.catalog.add_random(workload.files, workload.file_bytes)
            site.start_origin(*workload.options, multicast=False)  # HTTPS fills sooner here.
            site.start_devices(workload.cache_sizes(site.catalog))
            if workload.filled:
                site.fill()
        self._state.rename(self._pristine)
        self._prepared = workload

    def _site(self, workload: Workload, network: Network) -> Site:
        program = released(workload.release, compiled=True) if workload.release else CURRENT
        return Site(network, ipv6=workload.ipv6, folder=self._folder, program=program)

    def _remove(self, *names: str) -> None:
        for name in names:
            if (self._folder / name).exists():
                shutil.rmtree(self._folder / name)


def _sockets(parent: str, names: list[str]) -> list[str]:
    return [name for name in names if Path(parent, name).is_socket()]


def _copy(source: str, target: str) -> None:
    """Delivery only reads a cache, so its gigabytes are linked."""
    (os.link if Path(source).parent.name == "cache" else shutil.copy2)(source, target)
