"""Reading one version of a body from an upstream, over as many requests as it takes. Blocks.

A further request names that version in `If-Range`. Not every server heeds that, so its answer must
also show the same validators and size.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass

from cachedaemon_origin.remote import store
from cachedaemon_origin.remote.store import Busy, Glitch
from cachedaemon_origin.remote.web_client import Answer

# A file that changes within a second may keep its validators, so this much is read again.
_OVERLAP_BYTES = 1024
# Attempts in a row that bring nothing new. Where much would be lost, they span about a minute.
_ATTEMPTS, _ATTEMPTS_FOR_MUCH, _MUCH_BYTES = 4, 8, 16 << 20
_LONGEST_PAUSE = 30.0
_VALIDATORS = ("ETag", "Last-Modified")


class NoRange(Glitch):
    """The file has changed, or the server gives no ranges. The download must start again."""


@dataclass(frozen=True)
class Resumable:
    first: Answer
    ask_again: Callable[[Mapping[str, str]], Answer]
    on_bytes: Callable[[int], None]
    unpack: bool

    @property
    def size(self) -> int | None:
        return None if self._is_unpacked else self.first.length

    @property
    def validator(self) -> str | None:
        """A strong one, by RFC 9110. Without it, no range can be trusted to fit."""
        first = self.first
        if self._is_unpacked:
            return None
        if (etag := first.headers.get("ETag", "")).startswith('"'):
            return etag
        is_settled = 0 < first.date("Last-Modified") < first.date("Date")
        return first.headers["Last-Modified"] if is_settled and not etag else None

    def parts(self, limit: int) -> Iterator[bytes]:
        """All of the body. Raises `SourceError`."""
        parts, done, tail, failures = self._counted(self.first, limit), 0, b"", 0
        while True:
            try:
                for part in parts:
                    done, failures = done + len(part), 0
                    tail = (tail + part[-_OVERLAP_BYTES:])[-_OVERLAP_BYTES:]
                    yield part
                return
            except (Glitch, Busy) as error:
                failures += 1
                most = _ATTEMPTS_FOR_MUCH if done > _MUCH_BYTES else _ATTEMPTS
                if isinstance(error, NoRange) or not (done and self.validator) or failures > most:
                    raise
                asked = error.after if isinstance(error, Busy) else 0
                if asked > _LONGEST_PAUSE:
                    raise
                self._pause(max(asked, store.FIRST_PAUSE * (2 ** (failures - 1) - 1)))
                parts = self._after(tail, done, limit)

    def range(self, start: int, stop: int | None, limit: int) -> Iterator[bytes]:
        """Exactly these bytes, or `SourceError`. With no `stop`, all up to the end."""
        assert self.validator
        last = "" if stop is None else stop - 1
        headers = {"Range": f"bytes={start}-{last}", "If-Range": self.validator}
        with closing(self.ask_again(headers)) as answer:
            size = self._size_in(answer, start)
            stop = size if stop is None else stop
            for part in self._counted(answer, limit):
                if (start := start + len(part)) > stop:
                    raise NoRange(f"{answer.name} gives more than was asked for")
                yield part
        if start < stop:
            raise Glitch(f"{answer.name} broke off; check the network")

    @property
    def _is_unpacked(self) -> bool:
        return self.unpack and self.first.is_compressed

    def _after(self, tail: bytes, done: int, limit: int) -> Iterator[bytes]:
        for part in self.range(done - len(tail), self.size, limit):
            again, new = part[: len(tail)], part[len(tail) :]
            if not tail.startswith(again):
                raise self._changed()
            tail = tail[len(again) :]
            if new:
                yield new
        if tail:
            raise self._changed()

    def _size_in(self, answer: Answer, start: int) -> int:
        """Of the whole file, if this answer is of our version and begins at `start`."""
        first, text = self.first, answer.headers.get("Content-Range", "")
        size = text.rpartition("/")[2]
        stated = (name for name in _VALIDATORS if name in answer.headers and name in first.headers)
        if (
            answer.status != 206
            or not (text.startswith(f"bytes {start}-") and size.isdecimal() and len(size) < 20)
            or self.size not in (None, int(size))
            or answer.is_compressed != first.is_compressed
            or any(answer.headers[name] != first.headers[name] for name in stated)
        ):
            raise self._changed()
        return int(size)

    def _changed(self) -> NoRange:
        return NoRange(f"{self.first.name} broke off, and has changed or cannot be resumed")

    def _counted(self, answer: Answer, limit: int) -> Iterator[bytes]:
        for part in answer.parts(limit, self.unpack):
            self.on_bytes(len(part))
            yield part

    def _pause(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while (left := until - time.monotonic()) > 0:
            self.on_bytes(0)  # It raises once the origin stops.
            time.sleep(min(left, 0.1))
