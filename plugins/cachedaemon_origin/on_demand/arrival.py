"""A body on its way from an upstream into a file of the origin. Blocks."""

import errno
import hashlib
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count, block_size
from cachedaemon.host.failures import describe
from cachedaemon.protocol.contents import content_id
from cachedaemon.protocol.on_demand import TINY_BYTES
from cachedaemon_origin.kinds.plain import Digest
from cachedaemon_origin.on_demand.growing_file import GrowingFile, Mixed
from cachedaemon_origin.on_demand.resuming import Resumable
from cachedaemon_origin.remote.store import Glitch
from cachedaemon_origin.remote.web_client import Answer
from cachedaemon_origin.source import SourceError

# A range gets a request of its own unless the download will reach it within this time.
_NEAR_SECONDS = 1.0
_RANGE_BLOCKS, _RANGES_AT_ONCE, _RANGE_FAILURES = 32, 4, 3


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
    tiny: bytes = b""
    """All of it, if an answer could carry that."""
    is_new: bool = False
    """The catalog did not have these bytes under any path."""


class Arrival:
    """A body that is on its way. Others may read all of this from any thread."""

    def __init__(self, incoming: Incoming, path: Path) -> None:
        self.incoming, self.file = incoming, GrowingFile(path)
        self._upstream = Resumable(
            incoming.answer, incoming.ask_again, incoming.on_bytes, incoming.unpack
        )
        self.token, self.size = secrets.token_bytes(16), self._upstream.size
        self.whole: tuple[bytes, int] | None = None
        """Its id and size, once it has passed every check."""
        self.failure = ""
        self._began_at = time.monotonic()
        self._ranges: list[range] = []
        """The blocks that ranged requests are bringing."""
        self._ranges_to_fail = _RANGE_FAILURES

    @property
    def age(self) -> float:
        return time.monotonic() - self._began_at

    def seconds_until(self, offset: int) -> float:
        """At the rate so far."""
        return (offset - self.file.size) * self.age / max(self.file.size, 1)

    def parts(self) -> Iterator[bytes]:
        """The body. It ends well only if it has the digest that was stated."""
        stated = self.incoming.digest
        digest = hashlib.new(stated.algorithm) if stated else None
        for part in self._upstream.parts(self.incoming.largest):
            if digest:
                digest.update(part)
            yield part
        if stated and digest and digest.hexdigest() != stated.hex.lower():
            raise SourceError(f"{self.incoming.answer.name} does not have its stated digest")

    def hurry(self, start: int, stop: int) -> None:
        """Asks for the first of these bytes in a further request, if they are far off."""
        first = start // BLOCK_BYTES
        if not (self.size and self._upstream.validator and self._ranges_to_fail > 0):
            return
        if self.seconds_until(start) < _NEAR_SECONDS or len(self._ranges) >= _RANGES_AT_ONCE:
            return
        last = min(block_count(min(stop, self.size)), first + _RANGE_BLOCKS)
        if count := len(list(takewhile(self._is_unasked, range(first, last)))):
            self._ranges.append(blocks := range(first, first + count))
            threading.Thread(target=self._bring, args=[blocks], name="range", daemon=True).start()

    def _is_unasked(self, block: int) -> bool:
        return self.file.lacks(block) and not any(block in each for each in list(self._ranges))

    def _bring(self, blocks: range) -> None:
        assert self.size
        start, stop = blocks.start * BLOCK_BYTES, min(blocks.stop * BLOCK_BYTES, self.size)
        block, data = blocks.start, bytearray()
        try:
            for part in self._upstream.range(start, stop, self.incoming.largest):
                data += part
                while block < blocks.stop and len(data) >= (size := block_size(self.size, block)):
                    self.file.put_early(block, bytes(data[:size]))
                    block, data = block + 1, data[size:]
                if self.whole or self.failure:
                    return
        except (SourceError, OSError):  # The download itself will get there.
            self._ranges_to_fail -= 1
        finally:
            self._ranges.remove(blocks)


class Arrivals:
    """Safe to use from any thread."""

    def __init__(self, folder: Path, limit: int) -> None:
        self._folder, self._limit = folder, limit
        self._lock = threading.Lock()
        self.bytes = 0
        """On the disk, and not yet part of a copy."""
        self.under_way: dict[str, Arrival] = {}
        """By the path that each will be published as."""
        self.make_room: Callable[[int], None] = lambda size: None
        """Is called before that many more bytes are written."""
        self.could_hold: Callable[[int], bool] = lambda size: True
        """Whether a file would fit on the disk if all copies made way."""

    @contextmanager
    def receive(self, incoming: Incoming) -> Iterator[Body]:
        """Raises `SourceError`, or `TooLarge` in particular."""
        body = Body(self._folder / secrets.token_hex(32))
        try:
            try:
                self._download(Arrival(incoming, body.file), body)
            except OSError as error:
                mend = "free some space, or lower --source-cache"
                cause = f"cannot store {incoming.path!r}: {describe(error)}; {mend}"
                raise SourceError(cause) from None
            except Mixed:
                raise Glitch(f"{incoming.answer.name} changed while it was fetched") from None
            yield body
        finally:
            with self._lock:
                self.bytes -= body.size
            if not body.is_kept:
                body.file.unlink(missing_ok=True)

    @contextmanager
    def nothing(self) -> Iterator[Body]:
        """An empty body. Raises `SourceError`."""
        body = Body(self._folder / secrets.token_hex(32))
        try:
            body.file.touch(0o600)
        except OSError as error:
            raise SourceError(f"cannot store an answer: {describe(error)}") from None
        try:
            yield body
        finally:
            if not body.is_kept:
                body.file.unlink(missing_ok=True)

    def _download(self, arrival: Arrival, body: Body) -> None:
        incoming, parts = arrival.incoming, arrival.parts()
        if (arrival.size or 0) <= incoming.largest:
            self.under_way[incoming.path] = arrival
        try:
            if not self.could_hold(arrival.size or 0):  # Nothing should make way in vain.
                raise OSError(errno.ENOSPC, "it is larger than the origin's disk can hold")
            for part in [incoming.rewrite(b"".join(parts))] if incoming.rewrite else parts:
                self._count(body, len(part), incoming.path)
                arrival.file.append(part)
                body.tiny = body.tiny + part if body.size <= TINY_BYTES else b""
            body.hashes = arrival.file.finish()
            arrival.whole = content_id(body.size, body.hashes), body.size
        finally:
            if not arrival.whole:
                arrival.failure = "the upstream's answer broke off, changed, or could not be kept"
            if self.under_way.get(incoming.path) is arrival:
                self.under_way.pop(incoming.path, None)
            arrival.file.close()

    def _count(self, body: Body, size: int, path: str) -> None:
        with self._lock:
            body.size, self.bytes = body.size + size, self.bytes + size
        if self.bytes > self._limit:
            mend = "try again, or raise --source-cache"
            raise SourceError(f"other downloads leave no room for {path!r}; {mend}")
        self.make_room(size)
