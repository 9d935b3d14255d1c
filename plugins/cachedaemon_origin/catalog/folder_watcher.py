"""Hearing of changes in a folder. Events hasten a scan and say which files to look at again; a
thorough scan relies on none of them."""

import logging
import os
import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from watchdog import events
from watchdog.observers.inotify import InotifyObserver as Observer

from cachedaemon.host.storage.mounts import anchors_of

log = logging.getLogger(__name__)

# Events only suggest a writer: `truncate`, a new time or a file moved in bring no close either. So
# a file counts as open this long after a write, and this long after what may have been none.
_STALLED_WRITER, _DOUBTFUL_WRITER = 3600.0, 60.0
# No event says that a link or a folder on the way to the root has been replaced.
_SWAP_POLL_MS = 1000
# Opening and reading are left out, since our own reads would be heard.
_EVENTS: list[type[events.FileSystemEvent]] = [
    events.EventsLostEvent,
    events.FileAttribEvent,
    events.FileClosedEvent,
    events.FileCreatedEvent,
    events.FileDeletedEvent,
    events.FileModifiedEvent,
    events.FileMovedEvent,
    events.DirAttribEvent,
    events.DirCreatedEvent,
    events.DirDeletedEvent,
    events.DirMovedEvent,
]


class Watcher(events.FileSystemEventHandler):
    """Paths are relative to the root, whose own is empty."""

    def __init__(self, root: Path, matters: Callable[[str, bool], bool]) -> None:
        """`matters` is given a path, and whether it is a folder's."""
        self._named, self._matters = root, matters
        self._prefix = os.path.join(self._root(), "")
        self._changed: Callable[[], None] | None = None
        self._observer: Observer | None = None
        self._watched: set[tuple[str, int, int]] | None = None
        self._last_write: dict[str, float] = {}
        self._created: dict[str, float] = {}
        self._renamed: dict[str, float] = {}
        self._touched: set[str] = set()
        self._closed: set[str] = set()
        self._lock = threading.Lock()

    @contextmanager
    def watching(self, changed: Callable[[], None]) -> Iterator[None]:
        self._changed = changed
        stopped, stop = os.pipe()
        arguments = stopped, changed, self._identity()
        thread = threading.Thread(target=self._watch_root, args=arguments, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._changed = None
            self._stop()
            os.write(stop, b".")
            thread.join()
            os.close(stop)
            os.close(stopped)

    def take_touched(self) -> set[str]:
        """The files and folders that may have changed since the last call."""
        unbroken = self._renew()
        with self._lock:
            touched, self._touched = self._touched, set()
            oldest = time.monotonic() - _STALLED_WRITER
            self._last_write = {p: last for p, last in self._last_write.items() if last > oldest}
            oldest = time.monotonic() - _DOUBTFUL_WRITER
            self._created = {p: since for p, since in self._created.items() if since > oldest}
            self._renamed = {p: when for p, when in self._renamed.items() if when > oldest}
        return touched if unbroken else {""}

    def take_closed(self) -> set[str]:
        """The files that a writer has closed since the last call."""
        with self._lock:
            closed, self._closed = self._closed, set()
        return closed

    def renamed(self) -> set[tuple[str, float]]:
        """The files that were lately renamed into place and not written since, and when."""
        with self._lock:
            return set(self._renamed.items())

    def seems_open(self, path: str) -> bool:
        """Whether the file was written, or made and left empty, with no close since."""
        try:
            status = os.lstat(self._prefix + path)
        except OSError:
            return False
        if (last := self._last_write.get(path)) is None:
            return path in self._created and not status.st_size
        written_last = status.st_mtime_ns == status.st_ctime_ns
        return written_last or time.monotonic() < last + _DOUBTFUL_WRITER

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        source, target = self._relative(event.src_path), self._relative(event.dest_path)
        lost = isinstance(event, events.EventsLostEvent)
        paths = [self._relative(path) for path in (event.src_path, event.dest_path) if path]
        touched = [""] if lost else [p for p in paths if self._matters(p, event.is_directory)]
        if not touched:
            return
        with self._lock:
            self._touched.update(touched)
            if isinstance(event, events.FileClosedEvent):
                self._closed.add(source)
            if not isinstance(event, events.FileAttribEvent | events.FileClosedEvent):
                self._renamed.pop(source, None)
            if isinstance(event, events.FileMovedEvent) and target and not event.is_synthetic:
                self._renamed[target] = time.monotonic()
            if lost:
                self._last_write, self._created, self._renamed = {}, {}, {}
            elif type(event) is events.FileModifiedEvent:
                self._last_write[source] = time.monotonic()
            elif isinstance(event, events.FileCreatedEvent):
                self._created[source] = time.monotonic()
            elif not isinstance(event, events.FileAttribEvent):
                for times in (self._last_write, self._created):
                    last = times.pop(source, None)
                    if event.dest_path:
                        times.pop(target, None)
                        if last is not None:
                            times[target] = last
        if changed := self._changed:
            changed()

    def _relative(self, path: str | bytes) -> str:
        return os.fsdecode(path)[len(self._prefix) :]

    def _renew(self) -> bool:
        """Watches what is there now, since a watch does not outlive an unmount or a swap.
        Returns whether the old watch was still good."""
        root = self._root()
        current = self._disks(root)
        alive = self._observer and all(emitter.is_alive() for emitter in self._observer.emitters)
        if alive and current == self._watched:
            return True
        if self._changed is None:
            return False
        self._stop()
        # With full events, a file that is moved in from outside does not pass for a new one.
        self._prefix, observer = os.path.join(root, ""), Observer(generate_full_events=True)
        try:
            observer.schedule(self, str(root), recursive=True, event_filter=_EVENTS)
            observer.start()
        except OSError as error:
            if current != self._watched:
                log.warning(
                    "cannot watch %s (%s), so changes show only at the next rescan; "
                    "raise fs.inotify.max_user_watches",
                    root,
                    error.strerror,
                )
        else:
            self._observer = observer
        self._watched = current
        return False

    def _root(self) -> Path:
        return Path(os.path.realpath(self._named))

    def _identity(self) -> tuple[Path, int] | None:
        try:
            return self._root(), self._named.stat().st_ino
        except OSError:
            return None

    def _disks(self, root: Path) -> set[tuple[str, int, int]]:
        disks = set()
        for point in (str(root), *anchors_of(root)):
            with suppress(OSError):
                status = os.stat(point)
                disks.add((point, status.st_dev, status.st_ino))
        return disks

    def _watch_root(self, stopped: int, changed: Callable[[], None], identity: object) -> None:
        """Mounting and unmounting make no events, but they wake a reader of the mount table."""
        poll = select.poll()
        poll.register(stopped, select.POLLIN)
        with ExitStack() as stack:
            with suppress(OSError):
                table = stack.enter_context(open("/proc/self/mountinfo", "rb"))
                poll.register(table, select.POLLPRI)
            while stopped not in (woken := dict(poll.poll(_SWAP_POLL_MS))):
                last, identity = identity, self._identity()
                if woken and self._disks(self._root()) != self._watched:
                    self._watched = None
                    changed()
                elif identity != last:
                    changed()

    def _stop(self) -> None:
        observer, self._observer = self._observer, None
        if observer:
            observer.stop()
            observer.join()
        self._last_write, self._created, self._renamed = {}, {}, {}
