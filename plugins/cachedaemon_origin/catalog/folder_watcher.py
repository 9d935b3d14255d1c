"""Hearing of changes in a folder. Events hasten a scan and say which files to look at again; a
thorough scan relies on none of them."""

import logging
import os
import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from cachedaemon.host.storage.mounts import anchors_of

log = logging.getLogger(__name__)

# A writer that has neither written nor closed for this long is taken to be done.
_STALLED_WRITER = 60.0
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
        self._root, self._prefix, self._matters = root, os.path.join(root, ""), matters
        self._changed: Callable[[], None] | None = None
        self._observer: BaseObserver | None = None
        self._watched: set[tuple[str, int, int]] | None = None
        self._last_write: dict[str, float] = {}
        self._touched: set[str] = set()
        self._closed: set[str] = set()
        self._lock = threading.Lock()

    @contextmanager
    def watching(self, changed: Callable[[], None]) -> Iterator[None]:
        self._changed = changed
        stopped, stop = os.pipe()
        thread = threading.Thread(target=self._watch_mounts, args=[stopped, changed], daemon=True)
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
        return touched if unbroken else {""}

    def take_closed(self) -> set[str]:
        """The files that a writer has closed since the last call."""
        with self._lock:
            closed, self._closed = self._closed, set()
        return closed

    def is_being_written(self, path: str) -> bool:
        return path in self._last_write

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        source, target = self._relative(event.src_path), self._relative(event.dest_path)
        lost = isinstance(event, events.EventsLostEvent)
        paths = [source, target] if event.dest_path else [source]
        touched = [""] if lost else [p for p in paths if self._matters(p, event.is_directory)]
        if not touched:
            return
        with self._lock:
            self._touched.update(touched)
            if isinstance(event, events.FileClosedEvent):
                self._closed.add(source)
            if lost:
                self._last_write.clear()
            elif type(event) is events.FileModifiedEvent:
                self._last_write[source] = time.monotonic()
            elif not isinstance(event, events.FileAttribEvent | events.FileCreatedEvent):
                last = self._last_write.pop(source, None)
                if event.dest_path:
                    self._last_write.pop(target, None)
                    if last is not None:
                        self._last_write[target] = last
        if changed := self._changed:
            changed()

    def _relative(self, path: str | bytes) -> str:
        return os.fsdecode(path)[len(self._prefix) :]

    def _renew(self) -> bool:
        """Watches what is there now, since a watch does not outlive an unmount or a swap.
        Returns whether the old watch was still good."""
        current = self._disks()
        alive = self._observer and all(emitter.is_alive() for emitter in self._observer.emitters)
        if alive and current == self._watched:
            return True
        if self._changed is None:
            return False
        self._stop()
        observer = Observer()
        try:
            observer.schedule(self, str(self._root), recursive=True, event_filter=_EVENTS)
            observer.start()
        except OSError as error:
            if current != self._watched:
                log.warning(
                    "cannot watch %s (%s), so changes show only at the next rescan; "
                    "raise fs.inotify.max_user_watches",
                    self._root,
                    error.strerror,
                )
        else:
            self._observer = observer
        self._watched = current
        return False

    def _disks(self) -> set[tuple[str, int, int]]:
        disks = set()
        for point in (str(self._root), *anchors_of(self._root)):
            with suppress(OSError):
                status = os.stat(point)
                disks.add((point, status.st_dev, status.st_ino))
        return disks

    def _watch_mounts(self, stopped: int, changed: Callable[[], None]) -> None:
        """Mounting and unmounting make no events, but they wake a reader of the mount table."""
        with suppress(OSError), open("/proc/self/mountinfo", "rb") as table:
            poll = select.poll()
            poll.register(table, select.POLLPRI)
            poll.register(stopped, select.POLLIN)
            while stopped not in dict(poll.poll()):
                if self._disks() != self._watched:
                    self._watched = None
                    changed()

    def _stop(self) -> None:
        observer, self._observer = self._observer, None
        if observer:
            observer.stop()
            observer.join()
        self._last_write = {}
