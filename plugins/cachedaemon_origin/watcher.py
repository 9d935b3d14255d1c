"""Hearing of changes in a folder. Events only hasten a scan; the scan alone finds the truth."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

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
    events.DirCreatedEvent,
    events.DirDeletedEvent,
    events.DirMovedEvent,
]


class Watcher(events.FileSystemEventHandler):
    def __init__(self, root: Path, ignored: str) -> None:
        self._root = str(root)
        self._ignored = ignored + "/"
        self._changed: Callable[[], None] | None = None
        self._observer: BaseObserver | None = None
        self._watched: tuple[int, int] | None = None
        self._last_write: dict[str, float] = {}

    @contextmanager
    def watching(self, changed: Callable[[], None]) -> Iterator[None]:
        self._changed = changed
        try:
            yield
        finally:
            self._changed = None
            self._stop()

    def renew(self, inode: int) -> None:
        """Watches the folder that is there now: a watch does not outlive an unmount or a swap."""
        current = (os.stat(self._root).st_dev, inode)
        alive = self._observer and all(emitter.is_alive() for emitter in self._observer.emitters)
        if self._changed is None or (alive and current == self._watched):
            return
        self._stop()
        observer = Observer()
        try:
            observer.schedule(self, self._root, recursive=True, event_filter=_EVENTS)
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

    def is_being_written(self, path: str) -> bool:
        if not self._last_write:
            return False
        last = self._last_write.get(f"{self._root}/{path}")
        return last is not None and time.monotonic() - last < _STALLED_WRITER

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        path = os.fsdecode(event.src_path)
        if path.startswith(self._ignored):
            return
        if type(event) is events.FileModifiedEvent:
            self._last_write[path] = time.monotonic()
        elif isinstance(event, events.EventsLostEvent):
            self._last_write.clear()
        elif not isinstance(event, events.FileAttribEvent | events.FileCreatedEvent):
            self._last_write.pop(path, None)
        if changed := self._changed:
            changed()

    def _stop(self) -> None:
        observer, self._observer = self._observer, None
        if observer:
            observer.stop()
            observer.join()
