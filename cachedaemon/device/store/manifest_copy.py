"""The device's copy of the manifest. It only moves to a newer one that the publisher signed."""

import asyncio
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, takewhile
from pathlib import Path

from cachedaemon.device.store.edge_files import EdgeFiles
from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.host.network.origin_client import OriginClient, read_whole
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.host.tasks import Signal, in_thread
from cachedaemon.protocol.encoding import decode, inflate
from cachedaemon.protocol.limits import MAX_MANIFEST_BYTES
from cachedaemon.protocol.manifest import signed_body
from cachedaemon.protocol.messages import CatalogChanged

# Saving takes time in proportion to the catalog, so a large one is saved less often.
_FILES_SAVED_A_SECOND = 2000
_KEY_BYTES = 32
_FOUR_FIELDS = b"\x94", b"\xdd\0\0\0\x04"
_LEAST_ENTRY_BYTES = 32

_Advanced = tuple[PackedManifest, EdgeFiles, PackedManifest, bool]
"""Both manifests, their union, and whether that renumbers."""


class ManifestCopy:
    def __init__(self, state: Path) -> None:
        self.changed = Signal()
        self.watchers: list[Callable[[PackedManifest], None]] = []
        """Each is called with the old manifest, before anything else can see the new one."""
        self._file = StateFile(
            state / "manifest", title="manifest copy", if_damaged="fetching the catalog again"
        )
        self._edge_file = StateFile(
            state / "edge-manifest", title="edge manifest", if_damaged="fetching it again"
        )
        self._published = self._saved = self._file.load(_parse) or PackedManifest()
        self._edge = self._saved_edge = self._edge_file.load(_parse_edge) or EdgeFiles()
        self.manifest = self._edge.beside(self._published)
        self.are_forms_served = True
        """An edge of an earlier release passes on the publisher's forms, and can serve none."""
        self.is_on_demand = False
        """Some of the catalog is, so it changes with each miss."""
        self.lags = False
        """The origin tells of such changes only when the device asks for something, or rarely."""
        self.renumberings = 0
        """How often a number has come to mean another content."""
        self._updating = asyncio.Lock()

    @property
    def lacks_forms(self) -> bool:
        """Whether only the whole manifest brings this copy up to date."""
        return self.are_forms_served and self._published.lacks_forms

    @property
    def has_gaps(self) -> bool:
        """Whether it needs an update, whatever its version."""
        return self.lacks_forms or bool(self._edge.key and not self._edge.manifest.version)

    async def meet(self, edge_key: bytes) -> None:
        """What an edge has fetched on demand is known only to that edge."""
        async with self._updating:
            if edge_key != self._edge.key:
                self._edge = EdgeFiles(edge_key)
                self._adopt(self._published, renumbers=False)

    async def update(self, client: OriginClient) -> None:
        async with self._updating:
            start = PackedManifest() if self.lacks_forms else self._published
            own = f"&own={self._edge.manifest.version}" if self._edge.key else ""
            async with client.request(f"manifest?since={start.version}{own}") as body:
                signed = await read_whole(body, MAX_MANIFEST_BYTES, "manifest")
            self._move_to(
                await in_thread(
                    self._advance, start, decode(signed, list[bytes]), client.edge.publisher
                )
            )

    async def take(self, notices: Iterable[CatalogChanged], publisher: bytes) -> None:
        """Applies the changes that these carry, as far as they lead on from our version."""
        async with self._updating:
            version, changes = self._published.version, list[bytes]()
            for notice in notices:
                if notice.changes and notice.base == version:
                    version, changes = notice.version, changes + notice.changes
            if not changes or self.has_gaps:
                return
            advance = partial(self._advance, self._published, changes, publisher)
            # A small change takes less time than a trip to a worker thread.
            is_quick = self._published.has_room(sum(map(len, changes)) // _LEAST_ENTRY_BYTES)
            self._move_to(advance() if is_quick else await in_thread(advance))

    def _move_to(self, after: _Advanced | None) -> None:
        if after:
            self._published, self._edge, manifest, renumbers = after
            self._adopt(manifest, renumbers)

    def _advance(
        self, published: PackedManifest, signed: list[bytes], publisher: bytes
    ) -> _Advanced | None:
        """None if nothing is newer."""
        changes = iter(signed)
        # Forms that are here already stay, or a visit to such an edge would cost its cache.
        takes_forms = self.are_forms_served or bool(self._published.forms)
        for change in takewhile(bool, changes):  # An empty one comes before an edge's own.
            published = published.apply_encoded(signed_body(change, publisher))
            if not takes_forms:
                published = published.without_forms()
        if published.version < self._published.version:
            published = self._published
        edge = self._edge.advanced(list(changes))
        if published is self._published and edge is self._edge:
            return None
        manifest = edge.beside(published)
        manifest.prepare()
        return published, edge, manifest, manifest.renumbers(self.manifest)

    def _adopt(self, manifest: PackedManifest, renumbers: bool) -> None:
        before, self.manifest = self.manifest, manifest
        self.renumberings += renumbers
        for watcher in self.watchers:
            watcher(before)
        self.changed.fire()

    async def keep_saved(self) -> None:
        try:
            while True:
                changed = self.changed.next()
                await in_thread(self._save)
                await asyncio.sleep(len(self.manifest.entries) / _FILES_SAVED_A_SECOND)
                await changed.wait()
        finally:
            self._save()

    def _save(self) -> None:
        published, edge = self._published, self._edge
        with suppress(OSError):  # An older copy only means a longer update.
            if published is not self._saved:
                self._file.save(_saved_form(published))
                self._saved = published
            if edge.manifest.version and edge is not self._saved_edge:
                self._edge_file.save(chain([edge.key], _saved_form(edge.manifest)))
            elif edge is not self._saved_edge:
                self._edge_file.path.unlink(missing_ok=True)
            self._saved_edge = edge


def _parse(body: bytes) -> PackedManifest:
    change = inflate(body, MAX_MANIFEST_BYTES)
    manifest = PackedManifest().apply_encoded(change)
    is_plain = change.startswith(_FOUR_FIELDS)
    return manifest.without_forms() if is_plain else manifest


def _parse_edge(body: bytes) -> EdgeFiles:
    return EdgeFiles(body[:_KEY_BYTES], _parse(body[_KEY_BYTES:]))


def _saved_form(manifest: PackedManifest) -> Iterator[bytes]:
    packer = zlib.compressobj(1)
    yield from map(packer.compress, manifest.encoded())
    yield packer.flush()
