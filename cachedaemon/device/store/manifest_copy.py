"""The device's copy of the manifest. It only moves to a newer one that the publisher signed."""

import asyncio
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.host.network.origin_client import OriginClient, read_whole
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.host.tasks import Signal, in_thread
from cachedaemon.protocol.encoding import decode, inflate
from cachedaemon.protocol.limits import MAX_MANIFEST_BYTES
from cachedaemon.protocol.manifest import signed_body

# Saving takes time in proportion to the catalog, so a large one is saved less often.
_FILES_SAVED_A_SECOND = 2000
_FOUR_FIELDS = b"\x94", b"\xdd\0\0\0\x04"


class ManifestCopy:
    def __init__(self, state: Path) -> None:
        self.changed = Signal()
        self.watchers: list[Callable[[PackedManifest], None]] = []
        """Each is called with the old manifest, before anything else can see the new one."""
        self._file = StateFile(
            state / "manifest", title="manifest copy", if_damaged="fetching the catalog again"
        )
        self.manifest = self._file.load(_parse) or PackedManifest()
        self.are_forms_served = True
        """An edge of an earlier release passes on the publisher's forms, and can serve none."""
        self.is_on_demand = False
        """Some of the catalog is, so it changes with each miss."""
        self.lags = False
        """The origin tells of such changes only when the device asks for something, or rarely."""
        self.renumberings = 0
        """How often a number has come to mean another content."""
        self._saved_version = self.manifest.version
        self._updating = asyncio.Lock()

    @property
    def lacks_forms(self) -> bool:
        """Whether only the whole manifest brings this copy up to date."""
        return self.are_forms_served and self.manifest.lacks_forms

    async def update(self, client: OriginClient) -> None:
        async with self._updating:
            await self._update(client)

    async def _update(self, client: OriginClient) -> None:
        start = PackedManifest() if self.lacks_forms else self.manifest
        async with client.request(f"manifest?since={start.version}") as body:
            signed = await read_whole(body, MAX_MANIFEST_BYTES, "manifest")
        before = self.manifest
        # Forms that are here already stay, or a visit to such an edge would cost its cache.
        takes_forms = self.are_forms_served or bool(before.forms)
        after, renumbers = await in_thread(
            _advance, start, before, signed, client.edge.publisher, takes_forms
        )
        if after is not before and after.version >= before.version:
            if self.lacks_forms:
                self._saved_version = 0
            self.manifest = after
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
        if (manifest := self.manifest).version != self._saved_version:
            with suppress(OSError):  # An older copy only means a longer update.
                self._file.save(_saved_form(manifest))
                self._saved_version = manifest.version


def _parse(body: bytes) -> PackedManifest:
    change = inflate(body, MAX_MANIFEST_BYTES)
    manifest = PackedManifest().apply_encoded(change)
    is_plain = change.startswith(_FOUR_FIELDS)
    return manifest.without_forms() if is_plain else manifest


def _saved_form(manifest: PackedManifest) -> Iterator[bytes]:
    packer = zlib.compressobj(1)
    yield from map(packer.compress, manifest.encoded())
    yield packer.flush()


def _advance(
    manifest: PackedManifest,
    before: PackedManifest,
    signed: bytes,
    publisher: bytes,
    takes_forms: bool,
) -> tuple[PackedManifest, bool]:
    """Also says whether the result renumbers `before`."""
    for change in decode(signed, list[bytes]):
        manifest = manifest.apply_encoded(signed_body(change, publisher))
        if not takes_forms:
            manifest = manifest.without_forms()
    manifest.prepare()
    return manifest, manifest.renumbers(before)
