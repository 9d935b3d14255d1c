"""SIGKILL at random moments of filling, delivery and catalog change.

    python -m benchmarks.kills [--kills 200] [--seed 0]

After each kill, every file in an output folder must be a whole version of its catalog path. After
the restart, each device must have its identity and no damaged cell. Popularity moves the levels all
the while, so one may have fallen, but no further than advice that the device held meanwhile says.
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
from contextlib import ExitStack
from typing import Any

from benchmarks.advice_record import AdviceRecord, Levels
from benchmarks.testbed.daemon import Daemon, Device, SiteError
from benchmarks.testbed.site import Site
from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.cli.ls import all_files
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import ask, read_stats

LARGE = {f"large/{n}": blocks * BLOCK_BYTES for n, blocks in enumerate((1, 2, 2, 4))}
SMALL = {f"small/{n}": size for n, size in enumerate((0, 700, 30_000, 100_000))}
CACHE_SIZE = 4 * BLOCK_BYTES
PHASES = ("filling", "delivery", "catalog change")
LONGEST_DELAY = {"filling": 0.3, "delivery": 0.4, "catalog change": 0.15}
PATIENCE = 120


class Trial:
    def __init__(self, site: Site, pool: ThreadPoolExecutor, seed: int) -> None:
        self.tally: Counter[str] = Counter()
        self._site, self._pool, self._random = site, pool, random.Random(seed)
        self._versions: defaultdict[str, set[bytes]] = defaultdict(set)
        self._times: dict[str, int] = {}
        self._clock = 1_600_000_000
        for path, size in (LARGE | SMALL).items():
            self._publish(path, size)
        site.start_origin("--rate", "10MB", "--settle", "50ms")
        options = ("--off-peak", "always", "--fill-rate", "2MB", "--reserve", "0")
        site.start_devices([CACHE_SIZE], *options, relay=site.start_relay())
        site.start_devices([CACHE_SIZE], *options, relay=site.relays[0])
        for device in site.devices:
            ask(device.state, "device", "fill")
        self._advised = {d: AdviceRecord(d.state, CACHE_SIZE) for d in site.devices}
        self._identities = self._read_identities()

    def kill_once(self) -> None:
        site, phase = self._site, self._random.choice(PHASES)
        victim: Daemon = self._random.choice([site.origin, *site.devices, *site.devices])
        gets = self._begin(phase)
        time.sleep(self._random.uniform(0, LONGEST_DELAY[phase]))
        with ExitStack() as stack:
            for record in self._advised.values():
                stack.enter_context(record.taking())
            before = {device: self._levels(device) for device in site.devices}
            self._kill_and_restart(victim)
            after = {device: self._levels(device) for device in site.devices}
        self.tally[f"kills in {phase}"] += 1
        for device in site.devices:
            self._check_cache(device, before[device], after[device])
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

    def _kill_and_restart(self, victim: Daemon) -> None:
        devices = self._site.devices
        states = [read_stats(d.state) for d in ([victim] if victim in devices else devices)]
        victim.kill()
        self.tally[f"kills of {'a device' if victim in devices else 'the origin'}"] += 1
        self.tally["with a fill running"] += any(s["cache"]["filling"] for s in states)
        self.tally["with a transfer open"] += any(s["transfers"] for s in states)
        self._check_outputs()
        victim.start()
        self._wait(lambda: all(read_stats(d.state)["ready"] for d in (victim, *devices)))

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
        return {(e["path"], e["mtime"]): e["level"] for e in all_files(device.state)}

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

    def _check_cache(self, device: Device, before: Levels, after: Levels) -> None:
        lowest = self._advised[device].lowest(before, after)
        for key in before.keys() & after.keys():
            self.tally["levels checked"] += 1
            if after[key] < before[key]:
                if after[key] < (advised := lowest.get(key, before[key])):
                    raise SiteError(
                        f"{key[0]} on {device.name} fell from {before[key]} to {after[key]}, "
                        f"and the advice was at least {advised}"
                    )
                self.tally["levels that fell as advised"] += 1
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
