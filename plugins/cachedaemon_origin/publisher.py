"""Turning what a source lists into a signed manifest, and then into signed changes.

A file is hashed again only when its stamp changes. A path leaves the manifest only when a
complete listing shows that it is gone.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.coding.geometry import BLOCK_BYTES
from cachedaemon.errors import PeerError
from cachedaemon.protocol import limits
from cachedaemon.protocol.manifest import (
    Change,
    Entry,
    Manifest,
    hash_blocks,
    path_fault,
    sign,
    verify,
)
from cachedaemon_origin.catalog import Edition, Signed
from cachedaemon_origin.ledger import Ledger
from cachedaemon_origin.source import Changed, Item, Listing, Source, SourceError

log = logging.getLogger(__name__)

# A device that is further behind than this many changes gets the whole manifest.
_KEPT_CHANGES = 500
_READ_BYTES = 16 * BLOCK_BYTES
# During a long scan, hashes are saved and new files published this often.
_INSTALMENT_SECONDS = 2.0


@dataclass(frozen=True)
class Scan:
    """What one refresh left undone."""

    unsettled: bool
    notes: list[str]


class Publisher:
    def __init__(
        self, source: Source, ledger: Ledger, key: Ed25519PrivateKey, accepts: Callable[[str], bool]
    ) -> None:
        self.hashes = ledger.hashes
        self._source, self._ledger, self._key, self._accepts = source, ledger, key, accepts
        self._files = ledger.files()
        self._memo = ledger.memo()
        self._suspects: set[Item] = set()
        self._stopping = threading.Event()
        self.edition = self._restore()

    def suspect(self, item: Item) -> None:
        """Has the next refresh hash this file again, even if its stamp is the same."""
        self._suspects.add(item)

    def stop(self) -> None:
        self._stopping.set()

    def refresh(self, show: Callable[[Edition], None], force: bool = False) -> Scan:
        """Scans and publishes. `show` gets each new edition. Blocks; raises `SourceError`."""
        listing = self._source.scan("" if force else self._memo)
        listing.items = [item for item in listing.items if self._admit(item, listing)]
        listing.unsettled = {p: size for p, size in listing.unsettled.items() if self._accepts(p)}
        if len(listing.items) > limits.MAX_FILES:
            raise SourceError(f"the catalog has over {limits.MAX_FILES} files; --exclude some")
        suspects, self._suspects = self._suspects, set()
        for item in suspects:
            if self._files.get(item.path, ("",))[0] == item.stamp:
                del self._files[item.path]

        fresh = [item for item in listing.items if not self._is_hashed(item)]
        hashed: list[tuple[Item, bytes]] = []
        due = time.monotonic() + _INSTALMENT_SECONDS
        for item in sorted(fresh, key=lambda item: (item.size // _READ_BYTES, item.path)):
            try:
                hashed.append((item, hash_blocks(self._blocks(item))))
            except Changed:
                listing.unsettled[item.path] = item.size
            except SourceError as error:
                if self._stopping.is_set():
                    raise
                listing.unreadable.add(item.path)
                listing.notes.append(str(error))
            if time.monotonic() > due:
                self._record(hashed)
                if self.edition.manifest.version:
                    show(self._publish(listing, removed=[]))
                due = time.monotonic() + _INSTALMENT_SECONDS
        self._record(hashed)
        show(self._publish(listing, self._removed(listing)))
        if listing.memo != self._memo:
            self._ledger.set_memo(listing.memo)
            self._memo = listing.memo
        return Scan(bool(listing.unsettled), listing.notes)

    def _admit(self, item: Item, listing: Listing) -> bool:
        if not self._accepts(item.path):
            return False
        if self._is_hashed(item):
            return True
        too_large = f"is over {limits.MAX_FILE_BYTES >> 30} GiB"
        fault = too_large if item.size > limits.MAX_FILE_BYTES else path_fault(item.path)
        if fault:
            listing.notes.append(f"{item.path[:300]!r} {fault}")
        return not fault

    def _is_hashed(self, item: Item) -> bool:
        return self._files.get(item.path, ("",))[0] == item.stamp

    def _blocks(self, item: Item) -> Iterator[bytes]:
        with closing(self._source.open(item)) as reader:
            for offset in range(0, item.size, _READ_BYTES):
                if self._stopping.is_set():
                    raise SourceError("the origin is stopping")
                data = reader.read(offset, min(_READ_BYTES, item.size - offset))
                yield from (data[at : at + BLOCK_BYTES] for at in range(0, len(data), BLOCK_BYTES))
            reader.check()

    def _record(self, hashed: list[tuple[Item, bytes]]) -> None:
        if hashed:
            for (item, _), content in zip(hashed, self._ledger.record(hashed), strict=True):
                self._files[item.path] = (item.stamp, content)
            hashed.clear()

    def _removed(self, listing: Listing) -> list[str]:
        entries = self.edition.manifest.entries
        present = {item.path for item in listing.items} | listing.unsettled.keys()
        hidden = tuple(f"{path}/" for path in listing.unreadable)
        # A renamed file needs a moment to settle. Its old name waits, so devices see a rename.
        arriving = {size for path, size in listing.unsettled.items() if path not in entries}
        return [
            path
            for path, entry in entries.items()
            if path not in present
            and not (
                (f"{path}/".startswith(hidden) or entry.content.size in arriving)
                and self._accepts(path)
            )
        ]

    def _publish(self, listing: Listing, removed: list[str]) -> Edition:
        manifest, history = self.edition.manifest, list(self.edition.log)
        items = {item.path: item for item in listing.items if self._is_hashed(item)}
        entries = (
            Entry(
                path, self._files[path][1], min(max(item.mtime_ns, 0), 2**63 - 1), item.executable
            )
            for path, item in items.items()
        )
        put = [entry for entry in entries if manifest.entries.get(entry.path) != entry]
        if put or removed or not manifest.version:
            # By the clock, so that versions keep rising even if this database is lost.
            version = max(manifest.version + 1, time.time_ns() // 1_000_000)
            change = Change(manifest.version, version, put, removed)
            manifest = manifest.apply(change)
            history = self._extend(history, change, manifest)
            for path in removed:
                self._files.pop(path, None)
            log.info(
                "the catalog has %d files (%d new or changed)", len(manifest.entries), len(put)
            )
        elif items == self.edition.items:
            return self.edition
        else:
            manifest = self.edition.manifest
        self.edition = Edition(manifest, history, items)
        return self.edition

    def _extend(self, history: list[Signed], change: Change, manifest: Manifest) -> list[Signed]:
        added = [self._signed(change)]
        whole = next((signed for signed in history if not signed.base), added[0])
        later = [signed for signed in history + added if signed.version > whole.version]
        if len(later) >= _KEPT_CHANGES or sum(len(s.data) for s in later) > len(whole.data):
            whole = self._signed(manifest.whole())
            added.append(whole)
        changes = [signed for signed in history + added if signed.base][-_KEPT_CHANGES:]
        self._ledger.publish(added, changes[0].version if changes else 0, change.removed)
        return [whole, *changes]

    def _signed(self, change: Change) -> Signed:
        return Signed(change.base, change.version, sign(change, self._key))

    def _restore(self) -> Edition:
        history = self._ledger.log()
        newest = Edition(Manifest(max((signed.version for signed in history), default=0)), history)
        manifest = Manifest()
        try:
            for data in newest.since(0):
                manifest = manifest.apply(verify(data, self._key.public_key().public_bytes_raw()))
        except (PeerError, KeyError):
            log.warning("the saved manifest is damaged, or signed by another key; making a new one")
            return Edition()
        return Edition(manifest, history)
