"""An edge's copy of what has been published, which outlasts a restart and an absent source.

It only moves to a newer head of its own publisher, and only once every part is on disk.
"""

import logging
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from cachedaemon.errors import PeerError, UserError
from cachedaemon.host.failures import describe
from cachedaemon.host.storage.durable import write_durably
from cachedaemon.protocol.contents import Content, content_id
from cachedaemon_origin.edges.published_format import (
    HEAD,
    Foreign,
    Head,
    NewerFormat,
    Publication,
    assemble,
    checked,
    list_size,
    verify_head,
)
from cachedaemon_origin.source import Source, SourceError

log = logging.getLogger(__name__)


class LocalCopy:
    """Everything blocks. `hashes` is for any thread, and the rest for one at a time."""

    def __init__(self, folder: Path, source: Source, publisher: bytes) -> None:
        self.current: Publication | None = None
        self.hashes = lru_cache(maxsize=64)(self._hashes)
        self._folder, self._source, self._publisher = folder, source, publisher
        self._sound: set[str] = set()
        """The parts on disk that have been checked in this run."""
        self._head: Head | None = None
        folder.mkdir(0o700, exist_ok=True)
        try:
            self._head = verify_head((folder / HEAD).read_bytes(), publisher)
        except FileNotFoundError:
            pass
        except NewerFormat:
            raise UserError(
                f"{folder} was written by a newer release; upgrade cachedaemon"
            ) from None
        except PeerError as error:
            log.warning("ignoring the saved catalog, since %s", error)

    def restore(self) -> None:
        """Takes up the edition of the last run, if it can be had."""
        if self._head:
            with suppress(PeerError, OSError, SourceError):
                self.current = self._gather(self._head)

    def update(self) -> None:
        """Raises `SourceError`, and then `current` stays as it is."""
        try:
            self._update()
        except Foreign as error:
            raise SourceError(f"refusing the catalog: {error}; check --publisher") from None
        except NewerFormat as error:
            raise SourceError(f"cannot use the catalog: {error}; upgrade cachedaemon") from None
        except PeerError as error:
            mend = "if that lasts, run `cachedaemon origin publish --force`"
            raise SourceError(f"refusing the published catalog: {error}; {mend}") from None
        except OSError as error:
            raise SourceError(f"cannot save the published catalog: {describe(error)}") from None

    def _update(self) -> None:
        if (signed := self._source.read_side(HEAD)) is None:
            raise SourceError(
                "nothing is published in the catalog; check --catalog, "
                "or run `cachedaemon origin publish`"
            )
        head, held = verify_head(signed, self._publisher), self._head
        if held and (head.version, head.serial) < (held.version, held.serial):
            raise PeerError("it is older than the one that this edge has served")
        if self.current and head == held and head.parts <= self._sound:
            return
        publication = self._gather(head)
        write_durably(self._folder / HEAD, signed)
        self.current, self._head = publication, head
        # Requests that are under way may still read the packs of the edition before.
        needed = head.parts | (held.parts if held else set())
        self._sound &= needed
        for path in self._folder.iterdir():
            if path.name != HEAD and path.name not in needed:
                path.unlink()

    def _gather(self, head: Head) -> Publication:
        for name in set(head.packs) - self._sound:
            self._part(name)
        return assemble(head, self._publisher, self._part)

    def _part(self, name: str) -> bytes:
        try:
            part = checked(name, (self._folder / name).read_bytes())
        except (OSError, PeerError):
            part = checked(name, self._source.read_side(name))
            write_durably(self._folder / name, part)
        self._sound.add(name)
        return part

    def _hashes(self, content: Content) -> bytes:
        place = self.current.places.get(content) if self.current else None
        if place is None:
            raise SourceError("the file is no longer published")
        with suppress(OSError), open(self._folder / place.pack, "rb") as pack:
            pack.seek(place.offset)
            hashes = pack.read(list_size(content))
            if content_id(content.size, hashes) == content.id:
                return hashes
        self._sound.discard(place.pack)
        raise SourceError("the saved block hashes are damaged; the next poll mends them")
