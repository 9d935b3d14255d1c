"""Room for combinations that cannot be solved yet. Under loss there can be a file's worth."""

from typing import IO

from cachedaemon.cells.geometry import CELL_BYTES


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._free: list[int] = []
        self._slots = 0

    def put(self, combination: bytes) -> int:
        slot = self._free[-1] if self._free else self._slots
        self._file.seek(slot * CELL_BYTES)
        self._file.write(combination)
        if self._free:
            self._free.pop()
        else:
            self._slots += 1
        return slot

    def get(self, slot: int, width: int) -> bytes:
        self._file.seek(slot * CELL_BYTES)
        return self._file.read(width).ljust(width, b"\0")

    def release(self, slots: list[int]) -> None:
        self._free += slots
