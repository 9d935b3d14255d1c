"""What the packer remembers of each content that it has examined, and how it finds an earlier
edition of a new one. If this is lost, everything is examined again."""

import re
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from os.path import commonprefix
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from sqlite_utils import Database, Migrations

from cachedaemon.host.storage.database import open_disposable
from cachedaemon.protocol.contents import Content
from cachedaemon_origin.packing.chunks import Chunks
from cachedaemon_origin.source import SourceError

migrations = Migrations("lineage")

_VERSION = re.compile(r"\b[0-9a-f]{8,}\b|\d+(?:[._-]\d+)*(?:(?:a|b|rc|\.dev|\.post)\d+)?")
_COLUMNS = "number, id, size, path, parent, patch, depth, cost, alone"
# Chunks serve only to make a patch, and none is made against an edition that two others follow.
_DROP_OUTDATED_CHUNKS = (
    "DELETE FROM chunks WHERE (SELECT count(*) FROM examined old JOIN examined new USING (path)"
    " WHERE old.number = chunks.number AND old.left_at AND new.number > old.number) > 1"
)


@migrations()
def m001_create(db: Database) -> None:
    db.execute(
        "CREATE TABLE examined (number INTEGER PRIMARY KEY, id BLOB NOT NULL,"
        " size INTEGER NOT NULL, path TEXT NOT NULL, parent INTEGER, patch REAL NOT NULL,"
        " depth INTEGER NOT NULL, cost REAL NOT NULL, alone REAL NOT NULL, shape TEXT NOT NULL,"
        " name TEXT NOT NULL, is_done INTEGER NOT NULL, left_at REAL)"
    )
    db.execute("CREATE TABLE chunks (number INTEGER PRIMARY KEY, data BLOB NOT NULL)")
    for column in ("path", "shape", "name"):
        db.execute(f"CREATE INDEX by_{column} ON examined ({column})")


class Examined(NamedTuple):
    content: Content
    path: str
    parent: int | None = None
    """The earlier edition against which it has a patch."""
    patch: float = 0
    """The bytes of that patch, or its share of them."""
    depth: int = 0
    """How many patches a device with nothing applies."""
    cost: float = 0
    """What such a device fetches."""
    alone: float = 0
    """What it would fetch if there were no patches."""


class Past(NamedTuple):
    parent: int | None
    patch: float
    alone: float
    left_at: float | None


Families = Callable[[str], str | None]
"""For a path, a name that it shares with the other versions of its file, if its upstream knows."""


def shape_of(path: str) -> str:
    """What is left of a path without its versions, dates and hashes."""
    return _VERSION.sub("#", path)


class Lineage:
    """Safe to use from any thread."""

    def __init__(self, path: Path, families: Families) -> None:
        self._db, _ = open_disposable(path, migrations)
        self._families = families
        self._lock = threading.RLock()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def numbers(self, condition: str = "1") -> NDArray[np.uint32]:
        with self._transaction() as db:
            rows = db.execute(f"SELECT number FROM examined WHERE {condition}")
            return np.fromiter((number for (number,) in rows), np.uint32)

    def done_among(self, numbers: list[int]) -> dict[int, bool]:
        """Of those that have been examined."""
        query = "SELECT number, is_done FROM examined WHERE number = ?"
        with self._transaction() as db:
            return {n: bool(done) for each in numbers for n, done in db.execute(query, [each])}

    def get(self, number: int) -> Examined | None:
        return next(iter(self._select("number = ?", number)), None)

    def chunks(self, number: int) -> Chunks | None:
        with self._transaction() as db:
            row = db.execute("SELECT data FROM chunks WHERE number = ?", [number]).fetchone()
        return Chunks.unpack(row[0]) if row and len(row[0]) >= 16 else None

    def candidates(self, content: Content, path: str, any_name: bool) -> Iterator[Examined]:
        """Possible earlier editions, the likeliest first: at the same path, at a path that differs
        only in its versions, or of the same name in another folder. With `any_name`, then those of
        a like size that have just left the catalog."""

        def likeness(other: tuple[int, str, int]) -> tuple[int, int]:
            _, its_path, size = other
            ending = commonprefix([its_path[::-1], path[::-1]])  # noqa: RUF071
            return -len(ending), abs(size - content.size)

        shape, earlier, seen = self._shape(path), content.number, {content.number}
        queries: list[tuple[str, object, int]] = [
            ("path = ?", path, 1),
            ("shape = ?", shape, 8),
            ("name = ?", shape.rpartition("/")[2], 100),
        ]
        for condition, value, most in queries:
            query = f"{condition} AND number < {earlier} ORDER BY number DESC LIMIT {most}"
            for number, _, _ in sorted(self._outlines(query, value), key=likeness)[:2]:
                if number not in seen and (found := self.get(number)):
                    seen.add(number)
                    yield found
        if any_name:
            query = "left_at IS NOT NULL AND number IN (SELECT number FROM chunks)"
            query += " ORDER BY abs(size - ?) LIMIT 4"
            yield from (
                f for f in self._select(query, content.size) if f.content.number not in seen
            )

    def note(self, examined: Iterable[Examined], chunks: dict[int, Chunks]) -> None:
        """They count as done only once they are marked so."""
        rows = [
            (
                e.content.number,
                e.content.id,
                e.content.size,
                *e[1:],
                shape,
                shape.rpartition("/")[2],
            )
            for e in examined
            for shape in [self._shape(e.path)]
        ]
        with self._transaction() as db:
            db.executemany(f"REPLACE INTO examined VALUES ({'?, ' * 11}0, NULL)", rows)
            db.executemany(
                "REPLACE INTO chunks VALUES (?, ?)", ((n, c.pack()) for n, c in chunks.items())
            )

    def mark(self, numbers: Iterable[int], is_done: bool) -> None:
        with self._transaction() as db:
            rows = ((is_done, number) for number in numbers)
            db.executemany("UPDATE examined SET is_done = ? WHERE number = ?", rows)

    def forget_editions(self) -> None:
        """Keeps only what is in the catalog, and no link to what it was made from."""
        self.forget(self.numbers("left_at IS NOT NULL").tolist())
        with self._transaction() as db:
            db.execute("UPDATE examined SET parent = NULL")

    def note_present(self, present: NDArray[np.uint32], now: float) -> None:
        left = np.setdiff1d(self.numbers("left_at IS NULL"), present).tolist()
        back = np.intersect1d(self.numbers("left_at IS NOT NULL"), present).tolist()
        with self._transaction() as db:
            rows = [*((now, number) for number in left), *((None, number) for number in back)]
            db.executemany("UPDATE examined SET left_at = ? WHERE number = ?", rows)
            if left:
                db.execute(_DROP_OUTDATED_CHUNKS)

    def history(self) -> dict[int, Past]:
        """Of every content that has left the catalog, or has a patch."""
        query = "SELECT number, parent, patch, alone, left_at FROM examined"
        with self._transaction() as db:
            rows = db.execute(f"{query} WHERE parent IS NOT NULL OR left_at IS NOT NULL")
            return {number: Past(*rest) for number, *rest in rows}

    def forget(self, numbers: list[int]) -> None:
        with self._transaction() as db:
            for table in ("examined", "chunks"):
                db.executemany(f"DELETE FROM {table} WHERE number = ?", zip(numbers))

    def _shape(self, path: str) -> str:
        return self._families(path) or shape_of(path)

    def _outlines(self, condition: str, value: object) -> list[tuple[int, str, int]]:
        """The number, path and size of each. They come as one row, since a thread has to wait its
        turn again after each row, and so has every other."""
        rows = f"SELECT number, path, size FROM examined WHERE {condition}"
        query = f"SELECT json_group_array(json_array(number, path, size)) FROM ({rows})"
        with self._transaction() as db:
            (text,) = db.execute(query, [value]).fetchone()
        return msgspec.json.decode(text, type=list[tuple[int, str, int]])

    def _select(self, condition: str, value: object) -> list[Examined]:
        with self._transaction() as db:
            rows = db.execute(f"SELECT {_COLUMNS} FROM examined WHERE {condition}", [value])
            return [Examined(Content(*row[:3]), *row[3:]) for row in rows]

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._db.atomic():
                yield self._db.conn
        except sqlite3.Error as error:
            raise SourceError(f"cannot use the store's database: {error}") from None
