"""The evening's viewers, as threads of one process that knows nothing of cachedaemon.

A player starts once it has 2 s of media, fetches only while it has under 30 s, and after a stall
waits for 2 s again. A segment counts only when it is whole. Every byte is compared with its source.
"""

import json
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import asdict, dataclass
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

from benchmarks.testbed.catalog import SEGMENT_SECONDS, SEGMENTS

TITLE_SECONDS = SEGMENTS * SEGMENT_SECONDS
_ENOUGH, _FULL = 2.0, 30.0


@dataclass(frozen=True)
class Viewing:
    url: str
    source: str
    delay: float
    seek: tuple[float, float] | None = None
    """From one second of the title to another."""


@dataclass
class Outcome:
    start_up: float = 0.0
    stalled: float = 0.0
    seek_wait: float = 0.0


class Player:
    def __init__(self, viewing: Viewing, everyone: list[Outcome], most_stalled: float) -> None:
        self.outcome = Outcome()
        self._viewing, self._everyone, self._most_stalled = viewing, everyone, most_stalled
        self._fetched = self._played = self._at = 0.0
        self._waits_for = "start_up"
        everyone.append(self.outcome)

    def play(self) -> None:
        time.sleep(self._viewing.delay)
        self._at, seek = time.monotonic(), self._viewing.seek
        self._fetch(stop=seek[0] if seek else TITLE_SECONDS)
        if seek:
            while self._played < seek[0] and not self._is_hopeless():
                time.sleep(0.02)
                self._advance(0)
            self._fetched, self._played, self._waits_for = seek[1], seek[1], "seek_wait"
            self._fetch(stop=TITLE_SECONDS)

    def _fetch(self, stop: float) -> None:
        url, source = urlsplit(self._viewing.url), Path(self._viewing.source)
        with closing(HTTPConnection(url.netloc, timeout=120)) as connection:
            if source.suffix == ".m3u8":
                connection.request("GET", url.path)
                lines = connection.getresponse().read().decode().split()
                names = [line for line in lines if not line.startswith("#")]
                while self._has_room(stop):
                    name = names[round(self._fetched / SEGMENT_SECONDS)]
                    connection.request("GET", url.path.replace(source.name, name))
                    _compare(connection.getresponse().read(), source.with_name(name).read_bytes())
                    self._advance(SEGMENT_SECONDS)
                return
            rate = source.stat().st_size / TITLE_SECONDS
            with source.open("rb") as file:
                start = file.seek(round(self._fetched * rate))
                connection.request(
                    "GET", url.path, headers={"Range": f"bytes={start}-"} if start else {}
                )
                response = connection.getresponse()
                while self._has_room(stop):
                    _compare(data := response.read(1 << 14), file.read(1 << 14))
                    self._advance(len(data) / rate)

    def _has_room(self, stop: float) -> bool:
        """Waits for room in the buffer. False once there is nothing more to fetch."""
        while self._fetched - self._played >= _FULL and self._played < stop:
            time.sleep(0.05)
            self._advance(0)
        return (
            self._played < stop and self._fetched < TITLE_SECONDS - 1e-6 and not self._is_hopeless()
        )

    def _is_hopeless(self) -> bool:
        return sum(outcome.stalled for outcome in self._everyone) > self._most_stalled

    def _advance(self, fetched: float) -> None:
        elapsed = -self._at + (now := time.monotonic())
        played = 0.0 if self._waits_for else min(elapsed, self._fetched - self._played)
        if played < elapsed:
            self._waits_for = self._waits_for or "stalled"
            vars(self.outcome)[self._waits_for] += elapsed - played
        self._at, self._played, self._fetched = now, self._played + played, self._fetched + fetched
        if self._fetched >= min(self._played + _ENOUGH, TITLE_SECONDS - 1e-6):
            self._waits_for = ""


def _compare(got: bytes, expected: bytes) -> None:
    if got != expected:
        raise ValueError("a player got wrong bytes")


def command(viewings: Sequence[Viewing], most_stalled: float) -> list[str]:
    """It prints the outcomes as JSON. All give up once their stalls add up to `most_stalled`."""
    plan = json.dumps([asdict(viewing) for viewing in viewings])
    return [sys.executable, "-m", "benchmarks.testbed.players", plan, str(most_stalled)]


if __name__ == "__main__":
    outcomes: list[Outcome] = []
    players = [Player(Viewing(**v), outcomes, float(sys.argv[2])) for v in json.loads(sys.argv[1])]
    with ThreadPoolExecutor(len(players)) as pool:
        list(pool.map(Player.play, players))
    print(json.dumps(list(map(asdict, outcomes))))
