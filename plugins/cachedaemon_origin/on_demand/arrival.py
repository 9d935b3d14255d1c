"""A body on its way from an upstream into a file of the origin. Blocks."""

import hashlib
import os
import secrets
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from cachedaemon.host.failures import describe
from cachedaemon_origin.catalog.hashing import hash_parts
from cachedaemon_origin.kinds.plain import Digest
from cachedaemon_origin.remote.web_client import Answer
from cachedaemon_origin.source import SourceError


@dataclass(frozen=True)
class Incoming:
    """An answer with status 200, whose body is still to be read."""

    path: str
    """What it will be published as."""
    answer: Answer
    ask_again: Callable[[Mapping[str, str]], Answer]
    """Repeats the request with these headers and no other conditions. Expects 200 or 206."""
    on_bytes: Callable[[int], None]
    """Hears of each part. It may raise `SourceError`, which ends the download."""
    largest: int
    mtime: int
    unpack: bool = True
    digest: Digest | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    """What clients get with it."""
    may_stream: bool = True
    rewrite: Callable[[bytes], bytes] | None = None
    """For a document: what to store in place of the whole body. It is never streamed."""


@dataclass(eq=False)
class Body:
    """A whole file, synced. It is deleted unless someone sets `is_kept`."""

    file: Path
    size: int = 0
    hashes: bytes = b""
    is_kept: bool = False


class Arrivals:
    """Safe to use from any thread."""

    def __init__(self, folder: Path, limit: int) -> None:
        self._folder, self._limit = folder, limit
        self._lock = threading.Lock()
        self.bytes = 0
        """On the disk, and not yet part of a copy."""
        self.make_room: Callable[[int], None] = lambda size: None
        """Is called before that many more bytes are written."""

    @contextmanager
    def receive(self, incoming: Incoming) -> Iterator[Body]:
        """Raises `SourceError`, or `TooLarge` in particular."""
        body = Body(self._folder / secrets.token_hex(32))
        try:
            try:
                body.hashes = hash_parts(self._written(incoming, body))
            except OSError as error:
                mend = "free some space, or lower --source-cache"
                cause = f"cannot store {incoming.path!r}: {describe(error)}; {mend}"
                raise SourceError(cause) from None
            yield body
        finally:
            with self._lock:
                self.bytes -= body.size
            if not body.is_kept:
                body.file.unlink(missing_ok=True)

    @contextmanager
    def nothing(self) -> Iterator[Body]:
        """An empty body. Raises `SourceError`."""
        body = Body(self._folder / secrets.token_hex(32), 0, hash_parts([]))
        try:
            body.file.touch(0o600)
        except OSError as error:
            raise SourceError(f"cannot store an answer: {describe(error)}") from None
        try:
            yield body
        finally:
            if not body.is_kept:
                body.file.unlink(missing_ok=True)

    def _written(self, incoming: Incoming, body: Body) -> Iterator[bytes]:
        parts = _checked(incoming)
        if incoming.rewrite:
            parts = iter([incoming.rewrite(b"".join(parts))])
        with open(body.file, "xb", opener=partial(os.open, mode=0o600)) as file:
            for part in parts:
                with self._lock:
                    body.size, self.bytes = body.size + len(part), self.bytes + len(part)
                if self.bytes > self._limit:
                    mend = "try again, or raise --source-cache"
                    raise SourceError(
                        f"other downloads leave no room for {incoming.path!r}; {mend}"
                    )
                self.make_room(len(part))
                file.write(part)
                yield part
            file.flush()
            os.fsync(file.fileno())


def _checked(incoming: Incoming) -> Iterator[bytes]:
    stated = incoming.digest
    digest = hashlib.new(stated.algorithm) if stated else None
    for part in incoming.answer.parts(incoming.largest, incoming.unpack):
        incoming.on_bytes(len(part))
        if digest:
            digest.update(part)
        yield part
    if stated and digest and digest.hexdigest() != stated.hex.lower():
        raise SourceError(f"{incoming.answer.name} does not have its stated digest")
