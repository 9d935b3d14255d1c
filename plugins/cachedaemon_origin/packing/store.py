"""The origin's packs and recipes on disk, each in a file that is named by its id.

They are stored because zstd's output changes between its versions, so they cannot be made again.
"""

import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from cachedaemon.host.storage.durable import write_durably
from cachedaemon.protocol.contents import Content, content_id
from cachedaemon.protocol.forms import Form
from cachedaemon_origin.catalog.folder_files import FileReader
from cachedaemon_origin.catalog.hashing import hash_parts
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.catalog.served import item_of_part
from cachedaemon_origin.source import Changed, Item, Reader

DATABASE = "lineage.db"
# What the store leaves free on its disk: a twentieth, up to this.
_RESERVE_BYTES = 1 << 30


class Full(Exception):
    pass


def forget_lineage(folder: Path) -> None:
    """For when the ledger is replaced, since a number may then come to mean another content."""
    for suffix in ("-wal", "-shm", ""):
        (folder / f"{DATABASE}{suffix}").unlink(missing_ok=True)


class Store:
    """It is the `Holder` of packs and recipes. Only `open` and `suspect` are for any thread."""

    def __init__(self, folder: Path, limit: int, ledger: Ledger) -> None:
        self.folder, self.limit, self._ledger = folder, limit, ledger
        self.on_suspect: Callable[[], object] = lambda: None
        self._damaged: set[str] = set()
        self.survey()

    def survey(self) -> None:
        """Finds what is on the disk, where someone may have deleted files to make room."""
        self.folder.mkdir(0o700, exist_ok=True)
        self._sizes = {
            entry.name: entry.stat().st_size
            for entry in os.scandir(self.folder)
            if not entry.name.startswith("lineage.")
        }
        self._part_bytes = sum(self._sizes.values())

    @property
    def size(self) -> int:
        with suppress(OSError):
            return self._part_bytes + (self.folder / DATABASE).stat().st_size
        return self._part_bytes

    @property
    def free(self) -> int:
        """What its disk can spare."""
        disk = shutil.disk_usage(self.folder)
        return disk.free - min(_RESERVE_BYTES, disk.total // 20)

    @property
    def room(self) -> int:
        return min(self.limit - self.size, self.free)

    def open(self, item: Item) -> Reader:
        name = item.path.rpartition("/")[2]
        return FileReader(self.folder, Item(name, item.size, 0, ""), lambda status: "stored")

    def suspect(self, item: Item) -> None:
        self._damaged.add(item.path.rpartition("/")[2])
        self.on_suspect()

    def add(self, data: bytes) -> Content:
        if len(data) > self.room:
            raise Full
        hashes = hash_parts([data])
        item = item_of_part(Content(0, content_id(len(data), hashes), len(data)))
        name = item.path.rpartition("/")[2]
        write_durably(self.folder / name, data)
        self._part_bytes += len(data) - self._sizes.get(name, 0)
        self._sizes[name] = len(data)
        self._damaged.discard(name)
        return self._ledger.record([(item, hashes)])[0]

    def read(self, part: Content) -> bytes:
        """All of it, checked."""
        with suppress(OSError):
            data = (self.folder / part.id.hex()).read_bytes()
            if content_id(len(data), hash_parts([data])) == part.id:
                return data
        self.suspect(item_of_part(part))
        raise Changed("a pack in the store is damaged")

    def damaged(self, parts: Mapping[int, Content]) -> set[int]:
        return {
            number
            for number, part in parts.items()
            if (name := part.id.hex()) in self._damaged or self._sizes.get(name) != part.size
        }

    def excess(self, forms: Iterable[Form]) -> set[int]:
        """The recipes of the newest of these forms, as many as must go for the rest to fit."""
        room, over = self.limit, set[int]()
        for form in sorted(forms, key=lambda form: form.recipe.number):
            if form.size > room:
                over.add(form.recipe.number)
            else:
                room -= form.size
        return over

    def keep_only(self, parts: Iterable[Content]) -> None:
        names = self._sizes.keys() - {part.id.hex() for part in parts}
        self._ledger.forget_parts(names)
        for name in names:
            (self.folder / name).unlink(missing_ok=True)
            self._part_bytes -= self._sizes.pop(name)
            self._damaged.discard(name)
