"""A small file of state that carries the number of its format and is replaced whole.

A file from a newer release is refused, so that going back a release destroys nothing. A damaged
file counts as absent and is logged, unless it is `vital`: then the user has to mend it.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from itertools import chain
from pathlib import Path
from typing import TypeVar

import msgspec

from cachedaemon.errors import PeerError, UserError
from cachedaemon.host.storage.durable import write_durably

log = logging.getLogger(__name__)

T = TypeVar("T")


class _Numbered(msgspec.Struct):
    format: int


@dataclass(frozen=True)
class StateFile:
    """Holds either a JSON record with a field `format`, or bytes after a line that reads
    `cachedaemon TITLE FORMAT`. Every method blocks, and may raise OSError."""

    path: Path
    _: KW_ONLY
    if_damaged: str
    """For the user: what follows from damage, or what to do about it."""
    title: str | None = None
    """None for a JSON record."""
    format: int = 1
    vital: bool = False

    def load_record(self, kind: type[T]) -> T | None:
        return self.load(msgspec.json.Decoder(kind).decode)

    def save_record(self, record: msgspec.Struct) -> None:
        fields = {"format": self.format, **msgspec.structs.asdict(record)}
        write_durably(self.path, msgspec.json.encode(fields))

    def load(self, parse: Callable[[bytes], T]) -> T | None:
        """None if the file is absent or damaged. `parse` reports damage as a ValueError, or as a
        PeerError if it is a decoder of the protocol's."""
        try:
            number, body = self._split(self.path.read_bytes())
            if number > self.format:
                raise UserError(f"{self.path} was written by a newer release; upgrade cachedaemon")
            return parse(body)
        except FileNotFoundError:
            return None
        except (ValueError, msgspec.DecodeError, RecursionError, PeerError) as error:
            if self.vital:
                raise UserError(f"{self.path} is damaged ({error}); {self.if_damaged}") from None
            log.warning("%s is damaged; %s", self.path, self.if_damaged)
            return None

    def save(self, pieces: Iterable[bytes]) -> None:
        write_durably(self.path, chain([b"%s%d\n" % (self._heading, self.format)], pieces))

    @property
    def _heading(self) -> bytes:
        return f"cachedaemon {self.title} ".encode()

    def _split(self, data: bytes) -> tuple[int, bytes]:
        if self.title is None:
            return msgspec.json.decode(data, type=_Numbered).format, data
        line, _, body = data.partition(b"\n")
        return int(line.removeprefix(self._heading)), body
