"""SIGKILL at random moments of filling, delivery and catalog change.

    python -m benchmarks.kills [--kills 200] [--seed 0]

After each kill, every file in an output folder must be a whole version of its catalog path. After
the restart, each device must have its identity and every level that it had, with no damaged cell.
"""

import argparse
import hashlib
import os
import random
import re
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from benchmarks.testbed.daemon import Daemon, Device, SiteError
from benchmarks.testbed.site import Site
from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import ask, read_stats

# The files that change are whole blocks, so the level that fits the cache stays the same.
LARGE = {f"large/{n}": blocks * BLOCK_BYTES for n, blocks in enumerate((1, 2, 2, 4))}
SMALL = {f"small/{n}": size for n, size in enumerate((0, 700, 30_000, 100_000))}
CACHE_SIZE = 4 * BLOCK_BYTES
# Nor may popularity move it: with requests forgotten so soon, any fall in a level is a loss.
NO_HISTORY = ("--half-life", "1s")
PHASES = ("filling", "delivery", "catalog change")
LONGEST_DELAY = {"filling": 0.3, "delivery": 0.4, "catalog change": 0.15}
PATIENCE = 120

Levels = dict[tuple[str, float], int]
"""By path and modification time, which tells the versions of a file apart."""


class Trial:
    def __init__(self, site: Site, pool: ThreadPoolExecutor, seed: int) -> None:
        self.tally: Counter[str] = Counter()
        self._site, self._pool, self._random = site, pool, random.Random(seed)
        self._versions: defaultdict[str, set[bytes]] = defaultdict(set)
        self._times: dict[str, int] = {}
        self._clock = 1_600_000_000
        for path, size in (LARGE | SMALL).items():
            self._publish(path, size)
        site.start_origin("--rate", "10MB", "--settle", "50ms", *NO_HISTORY)
        options = ("--off-peak", "always", "--fill-rate", "2MB", "--reserve", "0")
        site.start_devices([CACHE_SIZE], *options, relay=site.start_relay())
        site.start_devices([CACHE_SIZE], *options, relay=site.relays[0])
        self._full = {d.name: round(ask(d.state, "device", "fill")["level"]) for d in site.devices}
        self._identities = self._read_identities()

    def kill_once(self) -> None:
        site, phase = self._site, self._random.choice(PHASES)
        victim: Daemon = self._random.choice([site.origin, *site.devices, *site.devices])
        gets = self._begin(phase)
        time.sleep(self._random.uniform(0, LONGEST_DELAY[phase]))
        before = {device: self._levels(device) for device in site.devices}
        watched = [victim] if victim in site.devices else site.devices
        states = [read_stats(daemon.state) for daemon in watched]
        victim.kill()
        self.tally[f"kills in {phase}"] += 1
        self.tally[f"kills of {'a device' if victim in site.devices else 'the origin'}"] += 1
        self.tally["with a fill running"] += any(s["cache"]["filling"] for s in states)
        self.tally["with a transfer open"] += any(s["transfers"] for s in states)
        self._check_outputs()
        victim.start()
        self._wait(lambda: all(read_stats(d.state)["ready"] for d in (victim, *site.devices)))
        for device in site.devices:
            self._check_cache(device, before[device])
        if self._read_identities() != self._identities:
            raise SiteError("an identity has changed")
        for get in gets:
            if (error := get.exception(PATIENCE)) and not isinstance(error, UserError):
                raise error
        if gets:
            self.deliver()

    def deliver(self) -> None:
        """Once the devices know the catalog as it is, they must get all of it."""
        self._wait(self._catalog_known)
        for device, get in zip(self._site.devices, self._get(), strict=True):
            get.result(PATIENCE)
            have = {(path, digest) for path, digest, _ in self._outputs(device)}
            for path in self._times:
                if (path, _digest((self._site.catalog.folder / path).read_bytes())) not in have:
                    raise SiteError(f"{device.name} did not get {path}")
        self._check_outputs()

    def _begin(self, phase: str) -> list[Future[Any]]:
        for path in self._random.sample(sorted(LARGE), 3 if phase == "filling" else 1):
            self._publish(path, LARGE[path])
        if phase != "catalog change":
            self._wait(self._catalog_known)
        if phase == "delivery":
            for device in self._site.devices:
                for path in self._random.sample(sorted(self._times), 4):
                    (device.output / path).unlink(missing_ok=True)
        # A catalog change meets a delivery every other time.
        idle = phase == "filling" or (phase != "delivery" and self._random.random() < 0.5)
        return [] if idle else self._get()

    def _get(self) -> list[Future[Any]]:
        devices = self._site.devices
        return [self._pool.submit(ask, d.state, "device", "get", paths=["."]) for d in devices]

    def _publish(self, path: str, size: int) -> None:
        data, draft = self._random.randbytes(size), self._site.folder / "draft"
        self._versions[path].add(_digest(data))
        self._times[path] = self._clock = self._clock + 1
        draft.write_bytes(data)
        os.utime(draft, (self._clock, self._clock))
        (self._site.catalog.folder / path).parent.mkdir(parents=True, exist_ok=True)
        draft.replace(self._site.catalog.folder / path)

    def _catalog_known(self) -> bool:
        return all(self._levels(d).keys() == self._times.items() for d in self._site.devices)

    def _levels(self, device: Device) -> Levels:
        return {(e["path"], e["mtime"]): e["level"] for e in ask(device.state, "device", "ls")}

    def _outputs(self, device: Device) -> list[tuple[str, bytes, bool]]:
        """Each file's catalog path and digest, and whether it lies beside that path."""
        found = []
        for file in device.output.rglob("*"):
            if file.is_file() and not file.name.startswith(".cachedaemon-"):
                name = str(file.relative_to(device.output))
                path = re.sub(r" \(catalog version[ \d]*\)", "", name)
                found.append((path, _digest(file.read_bytes()), path != name))
        return found

    def _check_outputs(self) -> None:
        outputs = [(d, *found) for d in self._site.devices for found in self._outputs(d)]
        for device, path, digest, _ in outputs:
            if digest not in self._versions[path]:
                raise SiteError(f"{path} on {device.name} is wrong or partial")
        self.tally["files checked"] += len(outputs)
        self.tally["own files taken for the user's"] = sum(beside for *_, beside in outputs)

    def _check_cache(self, device: Device, before: Levels) -> None:
        for key, level in self._levels(device).items():
            if level < min(before.get(key, 0), self._full[device.name]):
                raise SiteError(f"{key[0]} on {device.name} fell from {before[key]} to {level}")
        ask(device.state, "device", "verify")
        if read_stats(device.state)["counters"]["rotten_cells"]:
            raise SiteError(f"the cache of {device.name} was damaged")

    def _read_identities(self) -> tuple[list[bytes], list[str]]:
        files = [(device.state / "identity.json").read_bytes() for device in self._site.devices]
        return files, sorted(d["id"] for d in read_stats(self._site.origin.state)["devices"])

    def _wait(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition():
            for daemon in self._site.daemons:
                daemon.check_alive()
            if time.monotonic() > deadline:
                raise SiteError(f"the site did not recover in {PATIENCE} s")
            time.sleep(0.03)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    start = time.monotonic()
    with ThreadPoolExecutor() as pool, Site() as site:
        trial = Trial(site, pool, arguments.seed)
        for done in range(1, arguments.kills + 1):
            trial.kill_once()
            if done % 10 == 0:
                print(f"{done} kills in {time.monotonic() - start:.0f} s", file=sys.stderr)
        trial.deliver()
        if logs := [d.name for d in site.daemons if "Traceback" in d.log.read_text()]:
            raise SiteError(f"{logs[0]} logged a traceback")
    print(f"{arguments.kills} kills: no wrong or partial file, lost identity or lost cache")
    for name, count in sorted(trial.tally.items()):
        print(f"{count:8} {name}")


if __name__ == "__main__":
    try:
        main()
    except SiteError as error:
        sys.exit(f"FAILED: {error}")
