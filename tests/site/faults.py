"""Watching every write, rename and sync below a folder, and failing a chosen one."""

import errno
import os
import re
import sqlite3
from collections import Counter
from contextlib import contextmanager

from sqlite_utils import Database

from cachedaemon.device.files import placing

# The argument that names the file. `fchmod` stands in for the buffered write that follows it.
_CALLS = {
    os: {
        **dict.fromkeys(("pwrite", "fchmod", "fsync", "truncate", "ftruncate", "unlink"), 0),
        **dict.fromkeys(("replace", "link"), 1),
    },
    placing: {"rename_new": 1, "sync_disk": 0},
}


class Disk:
    """A step is a call and its file, such as `fsync state/cache/ID`."""

    def __init__(self, monkeypatch, folder):
        self.steps = []
        self.failed = []
        self._prefix = f"{folder}/"
        self._fault = None
        for module, calls in _CALLS.items():
            for name, place in calls.items():
                monkeypatch.setattr(module, name, self._watched(getattr(module, name), name, place))
        atomic = Database.atomic

        @contextmanager
        def watched_atomic(db):
            with atomic(db) as transaction:
                changes = db.conn.total_changes
                yield transaction
                path = db.conn.execute("PRAGMA database_list").fetchone()[2]
                if db.conn.total_changes > changes and self._fails("commit", path):
                    error = sqlite3.OperationalError("disk I/O error")
                    error.sqlite_errorcode = sqlite3.SQLITE_IOERR
                    raise error

        monkeypatch.setattr(Database, "atomic", watched_atomic)

    @contextmanager
    def failing(self, fault):
        """Records `steps` afresh. A fault is a step and which of its occurrences; or None."""
        self.steps, self._fault = [], fault
        try:
            yield
        finally:
            self._fault = None

    def faults(self):
        """One for each recorded step. Of a long run of writes, only the first few."""
        return [
            (step, occurrence)
            for step, count in Counter(self.steps).items()
            for occurrence in range(min(count, 2) if step.startswith("pwrite") else count)
        ]

    def saw_in_order(self, *steps):
        rest = iter(self.steps)
        return all(step in rest for step in steps)

    def _watched(self, call, name, place):
        def watched(*arguments, **options):
            file = arguments[place]
            path = os.readlink(f"/proc/self/fd/{file}") if isinstance(file, int) else str(file)
            if self._fails(name, path):
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return call(*arguments, **options)

        return watched

    def _fails(self, name, path):
        if not path.startswith(self._prefix):
            return False
        path = re.sub(r"\.unfinished-.*|#\d+.*|\.cachedaemon-.*", "DRAFT", path)
        step = f"{name} {re.sub('[0-9a-f]{64}', 'ID', path.removeprefix(self._prefix))}"
        fails = self._fault == (step, self.steps.count(step))
        self.steps.append(step)
        self.failed += [step] * fails
        return fails
