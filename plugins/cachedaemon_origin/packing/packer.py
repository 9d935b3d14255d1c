"""One pass over the contents that have not been packed yet, and publishing what comes of it.

Devices wait a little for a content that is pending, so the order is: first say which files will get
no form, then pack the small ones, then the large ones, and last note the chunks of the others.

Reviewing which forms stay takes time in proportion to the catalog. Where that is large and fetched
on demand, most passes therefore only add the forms of what has just arrived.
"""

import logging
import math
import os
import sys
import threading
import time
from collections.abc import Container, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count
from cachedaemon.protocol.arrivals import FIRST_SLICE
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form
from cachedaemon.protocol.recipes import DICTIONARY_BYTES, FRAME_BYTES
from cachedaemon.unpacking import frames
from cachedaemon_origin.catalog.publisher import Publisher
from cachedaemon_origin.catalog.served import Catalog, Edition, Reading
from cachedaemon_origin.packing import rereading, retention
from cachedaemon_origin.packing.lineage import Examined, Families, Lineage
from cachedaemon_origin.packing.making import SMALL_BYTES, Made, Maker, Subject, may_compress
from cachedaemon_origin.packing.store import DATABASE, Full, Store
from cachedaemon_origin.source import SourceError

log = logging.getLogger(__name__)

# Each publication costs every device a request, so results wait this long for more.
_PUBLISH_SECONDS = 3.0
# Below this size, a file gains only in company, so it is not tried alone.
_TINY_BYTES = 1024
_BUNDLE_FILES = 2000
_NICENESS = 10
# With more files than this, a review is followed by a second without one for each so many files.
_FILES_REVIEWED_A_SECOND = 500


class Stopped(Exception):
    pass


class Packer:
    """Everything blocks, and belongs to one thread at a time, but for `stop` and the counts."""

    def __init__(
        self,
        publisher: Publisher,
        store: Store,
        kept: int | None = None,
        families: Families = lambda path: None,
    ) -> None:
        """`kept` is how much of a remote catalog can be read again without fetching it."""
        self.store, self.waiting, self._kept = store, 0, kept
        self.unpacked: set[int] = set()
        """The contents for which the store had no room."""
        self.unreadable = 0
        self._publisher, self._stopping = publisher, threading.Event()
        self._open_lineage = partial(Lineage, store.folder / DATABASE, families)
        self._lineage = self._open_lineage()
        self._catalog = Catalog(publisher, publisher.ledger.hashes)
        # Only zstd runs at low priority. A thread that is held back while it runs Python would
        # hold up the event loop too.
        self._worker = ThreadPoolExecutor(1, "compress", _lower_priority)
        self._maker = Maker(
            store,
            self._lineage,
            lambda: publisher.edition.manifest.forms,
            publisher.ledger.hashes,
            lambda data, dictionary: self._worker.submit(
                frames.compress, data, dictionary
            ).result(),
        )
        self._made, self._settled, self._published_at = Made(), set[int](), 0.0
        self._has_homeless, self._grace_cut = False, 0
        self._reviewed_at, self._only_adds = -math.inf, False
        if not publisher.edition.manifest.version:  # With a new ledger, numbers have new meanings.
            self._lineage.forget(self._lineage.numbers().tolist())

    def close(self) -> None:
        self._worker.shutdown()
        self._lineage.close()

    def stop(self) -> None:
        self._stopping.set()

    def has_earlier(self, path: str, size: int | None) -> bool:
        """Whether a new file there may well get a patch. Any thread may ask."""
        newest = Content(FIRST_SLICE, b"", size or 0)
        with suppress(SourceError):
            for old in self._lineage.candidates(newest, path, any_name=False):
                if self.store.limit and old.content.size > (size or 0) // 4:
                    return True
        return False

    @property
    def is_awaited(self) -> bool:
        return bool(self._publisher.edition.manifest.pending)

    @property
    def seconds_to_review(self) -> float:
        """Until then, `add` can stand in for `run`."""
        files = len(self._publisher.edition.manifest.entries)
        is_quiet = any(section.is_quiet for section in self._publisher.sections.values())
        if not is_quiet or files < _FILES_REVIEWED_A_SECOND:
            return 0
        return max(0, self._reviewed_at + files / _FILES_REVIEWED_A_SECOND - time.monotonic())

    def add(self) -> None:
        """As `run`, for only the contents that have arrived since the last pass."""
        pending, arrived = self._publisher.pending(), self._publisher.take_arrived()
        self._made, self._settled, self._published_at = Made(), set(), time.monotonic()
        self._only_adds = True
        try:
            edition = self._publisher.edition
            numbers = [number for number in arrived if number in edition.places]
            done = self._lineage.done_among(numbers)
            if self.store.limit:
                self._pack_numbers(edition, [n for n in numbers if not done.get(n)], done, True)
        finally:
            self._only_adds = False
            self._end(pending)

    def run(self, forgets_editions: bool = False, is_last: bool = False) -> None:
        """Raises `SourceError` or `OSError` if the store fails, and `Stopped`.

        With `is_last`, no later run is sure to come, so withdrawn files lose their forms now.
        """
        pending = self._publisher.pending()
        self._publisher.take_arrived()
        self._made, self._settled, self._published_at = Made(), set(), time.monotonic()
        try:
            self.store.survey()
            if not (self.store.folder / DATABASE).exists():
                self._lineage.close()
                self._lineage = self._maker.lineage = self._open_lineage()
            if forgets_editions:
                self._publish()
                self._lineage.forget_editions()
            self._pass()
            if is_last:
                self._grace_cut = retention.GRACE_SECONDS
                self._publish()
            if self._has_homeless or (self.unpacked and self._publish(keeps_spares=False)):
                self._pass()
            self._reviewed_at = time.monotonic()
        finally:
            self._end(pending)

    def _end(self, pending: set[int]) -> None:
        self.waiting = 0
        if not self._stopping.is_set():
            self._publisher.commit_forms(None, pending)

    def _pass(self) -> None:
        self._publish()
        self._has_homeless = False
        if not self.store.limit:
            return
        edition = self._publisher.edition
        done, again = (
            self._lineage.numbers("is_done"),
            set(self._lineage.numbers("NOT is_done").data),
        )
        numbers = np.setdiff1d(np.fromiter(edition.places, np.uint32), done).tolist()
        self.unpacked.intersection_update(numbers)
        self.unreadable = 0
        self._pack_numbers(edition, numbers, again, has_history=bool(len(done)))

    def _pack_numbers(
        self, edition: Edition, numbers: list[int], again: Container[int], has_history: bool
    ) -> None:
        self._catalog.edition = edition
        with closing(Reading(self._catalog)) as reading:
            subjects = (
                Subject(
                    c, edition.places[c.number][0].path, partial(self._read, reading, c), is_again
                )
                for number in numbers
                if (c := edition.manifest.contents[number]).size and number not in self.unpacked
                for is_again in [number in again]
            )
            self._pack_all(sorted(subjects, key=lambda s: s.path), has_history)
        self._publish()

    def _pack_all(self, subjects: list[Subject], has_history: bool) -> None:
        self.waiting = len(subjects)
        promising, others = [], []
        is_dear = self._kept is not None and sum(s.content.size for s in subjects) > self._kept
        for subject in (s for s in subjects if s.content.size > SMALL_BYTES):
            with self._attempt([subject], is_last=False):
                if is_dear and self._is_not_worth_fetching(subject):
                    self._made.examined.append(Examined(subject.content, subject.path))
                    self._settle([subject])
                    continue
                ratio, old = self._maker.probe(subject)
                if old or may_compress(ratio):
                    promising.append(subject)
                else:
                    others.append(subject)
                    self._settled.add(subject.content.number)
        self._pack_small([s for s in subjects if s.content.size <= SMALL_BYTES], has_history)
        for subject in sorted(
            promising, key=lambda s: (s.content.size > 64 << 20, s.content.number)
        ):
            with self._attempt([subject]), self._near(subject) as near:
                ratio, old = self._maker.probe(near)  # Its earlier edition may be in this pass.
                if old and any(old.content.number in form.makes for form in self._made.forms):
                    self._publish()
                self._take(self._maker.large(near, ratio, old))
        self._publish()
        for subject in others:
            with self._attempt([subject]):
                self._take(self._maker.large(subject, 1, None))

    def _is_not_worth_fetching(self, subject: Subject) -> bool:
        """Noting the chunks of a file that does not compress pays only if it has editions."""
        contents = self._publisher.edition.manifest.contents
        for old in self._lineage.candidates(subject.content, subject.path, any_name=False):
            if old.content.number not in contents or self._lineage.chunks(old.content.number):
                return False
        return all(map(_is_incompressible, rereading.samples_of(subject)))

    def _near(self, subject: Subject) -> AbstractContextManager[Subject]:
        size = subject.content.size
        if self._kept is not None and self._kept < 2 * size < self.store.free:
            return rereading.spooled(subject, self.store.folder)
        return nullcontext(subject)

    def _pack_small(self, subjects: list[Subject], has_history: bool) -> None:
        """Files that are near each other by path are alike, and are mostly wanted together."""
        bundles = {True: _Bundle(), False: _Bundle()}
        for subject in subjects:
            with self._attempt([subject], is_last=False):
                data = subject.read(0, subject.content.size)
                old = self._maker.earlier_small(subject) if has_history else None
                if not old and _is_incompressible(data):
                    self._made.examined.append(Examined(subject.content, subject.path))
                    self._settle([subject])
                    continue
                is_changed = old is not None
                if not bundles[is_changed].has_room(data, old):
                    full, bundles[is_changed] = bundles[is_changed], _Bundle()
                    self._pack_bundle(full)
                bundles[is_changed].add(subject, data, old)
        for bundle in bundles.values():
            self._pack_bundle(bundle)

    def _pack_bundle(self, bundle: "_Bundle") -> None:
        if bundle.members:
            with self._attempt([subject for subject, _ in bundle.members]):
                self._take(self._maker.bundle(bundle.members, bundle.olds))

    @contextmanager
    def _attempt(self, subjects: list[Subject], is_last: bool = True) -> Iterator[None]:
        """A file that cannot be read or stored is served as it is, and tried in a later pass."""
        try:
            yield
        except Full:
            self.unpacked.update(subject.content.number for subject in subjects)
        except SourceError as error:
            self.unreadable += 1
            log.debug("cannot pack %r: %s", subjects[0].path, error)
        else:
            if not is_last:
                return
        self._settle(subjects)
        if time.monotonic() > self._published_at + _PUBLISH_SECONDS:
            self._publish()

    def _settle(self, subjects: list[Subject]) -> None:
        self._settled.update(subject.content.number for subject in subjects)
        self.waiting -= len(subjects)

    def _take(self, made: Made) -> None:
        """A content with forms counts as done only once they are published."""
        self._made.forms += made.forms
        self._made.examined += made.examined
        if made.chunks:
            self._lineage.note(made.examined, made.chunks)

    def _publish(self, keeps_spares: bool = True) -> bool:
        """Publishes what has been made, and drops what is no longer needed. Says whether that has
        freed any room."""
        (made, self._made), (settled, self._settled) = (self._made, Made()), (self._settled, set())
        if self._only_adds:
            self._publish_additions(made, settled)
            return False
        manifest, now = self._publisher.edition.manifest, time.time()
        present = manifest.contents.keys() - manifest.forms.parts.keys()
        self._lineage.note(made.examined, {})
        self._lineage.note_present(np.fromiter(present, np.uint32), now)
        forms = manifest.forms.updated(made.forms, [])
        then = now + self._grace_cut
        keeps_spares = keeps_spares and self.store.size <= self.store.limit
        damaged, history = self.store.damaged(forms.parts), self._lineage.history()
        kept = retention.review(forms, present, history, damaged, then, keeps_spares)
        if not keeps_spares and (excess := self.store.excess(kept.forms.values())):
            kept = retention.review(forms, present, history, damaged | excess, then, keeps_spares)
        self._lineage.mark(kept.homeless, is_done=False)
        self._has_homeless |= bool(kept.homeless)
        self._publisher.commit_forms(kept.forms, settled)
        self._lineage.mark(
            {each.content.number for each in made.examined} - kept.homeless, is_done=True
        )
        self._lineage.forget(kept.forgotten)
        self.store.keep_only(_parts_of(kept.forms))
        self._published_at = time.monotonic()
        # What a failed try has left behind does not count, or the same try would be made again.
        if has_freed := bool(forms.by_recipe.keys() - kept.forms.keys()):
            self.unpacked.clear()
        return has_freed

    def _publish_additions(self, made: Made, settled: set[int]) -> None:
        kept = retention.admit(made.forms, self._publisher.edition.manifest.forms)
        self._lineage.note(made.examined, {})
        self._publisher.commit_forms(kept.forms, settled, only_adds=True)
        done = {each.content.number for each in made.examined} - kept.homeless
        self._lineage.mark(done, is_done=True)
        self._published_at = time.monotonic()

    def _read(self, reading: Reading, content: Content, offset: int, length: int) -> bytes:
        if self._stopping.is_set():
            raise Stopped
        blocks = range(offset // BLOCK_BYTES, block_count(offset + length))
        data = b"".join(reading.block(content, block, verify=True) for block in blocks)
        return data[offset % BLOCK_BYTES :][:length]


@dataclass
class _Bundle:
    members: list[tuple[Subject, bytes]] = field(default_factory=list)
    olds: list[Examined] = field(default_factory=list)
    size: int = 0
    old_size: int = 0

    def has_room(self, data: bytes, old: Examined | None) -> bool:
        return (
            self.size + len(data) <= FRAME_BYTES
            and self.old_size + (old.content.size if old else 0) <= DICTIONARY_BYTES
            and len(self.members) < _BUNDLE_FILES
        )

    def add(self, subject: Subject, data: bytes, old: Examined | None) -> None:
        self.members.append((subject, data))
        self.size += len(data)
        if old:
            self.olds.append(old)
            self.old_size += old.content.size


def _is_incompressible(data: bytes) -> bool:
    return len(data) > _TINY_BYTES and len(frames.compress(data, level=1)) > 0.98 * len(data)


def _parts_of(forms: dict[int, Form]) -> Iterator[Content]:
    return (part for form in forms.values() for part in form.parts)


def _lower_priority() -> None:
    if sys.platform == "linux":  # There, each thread has its own.
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)
