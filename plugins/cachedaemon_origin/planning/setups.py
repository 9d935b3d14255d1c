"""The best set-up for a replayed site, with the commands that start it."""

from dataclasses import dataclass

import numpy as np

from cachedaemon.host.units import format_size
from cachedaemon.levels.prediction import WORTHWHILE
from cachedaemon_origin.planning.verdict import RIVALS, Evidence, Finding

_ORIGIN = "cachedaemon origin serve --catalog FOLDER"
_MULTICAST = "--multicast 239.77.0.1:7701"


@dataclass(frozen=True)
class Setup:
    scheme: str
    advice: str
    commands: list[str]


def setups(
    evidence: Evidence, finding: Finding, cache_size: int, rate: float | None
) -> list[Setup]:
    """For devices with no local network in common, and then for those with one if it is better."""
    if finding is Finding.UNREAD:
        return []
    devices, schemes = evidence.log.device_count, evidence.schemes
    alone = evidence.coded if finding is Finding.HELPS else evidence.rival
    disk = min(cache_size * devices, int(evidence.log.sizes.sum()))
    choices = recipes(devices, cache_size, rate, disk, int(evidence.log.sizes.max()))
    # A plain cache is the least to run, so sharing must do better by its bytes or its usual peak.
    shared, plain = schemes["shared"], schemes["site_cache"]
    calmer = np.median(shared.daily_peaks) < (1 - WORTHWHILE) * np.median(plain.daily_peaks)
    allowed = 1 + 2 * WORTHWHILE if calmer and len(plain.daily_peaks) > 2 else 1 - WORTHWHILE
    local = "shared" if shared.all_bytes < allowed * plain.all_bytes else "site_cache"
    places = {alone: "Wherever the devices are"}
    if schemes[local].all_bytes < (1 - WORTHWHILE) * schemes[alone].all_bytes:
        places = {
            alone: "If each device has only the narrow link, as on a satellite beam",
            local: "If the devices have a fast local network",
        }
    verb = "seems to be" if finding is Finding.CANNOT_TELL else "is"
    return [
        Setup(name, f"{place}, the best choice {verb} {choices[name][0]}.", choices[name][1])
        for name, place in places.items()
    ]


def recipes(
    devices: int, cache_size: int, rate: float | None, disk: int, largest: int
) -> dict[str, tuple[str, list[str]]]:
    """What each scheme is, and its commands. `disk` and `largest` size the site cache."""
    megabytes = max(1, round(cache_size / 1e6))
    origin = _ORIGIN + (f" --rate {rate * 8 / 1e6:.10g}Mbit" if rate else "")
    run = f"cachedaemon run --invite INVITE --cache-size {megabytes}MB"
    invite, dealt = f"cachedaemon origin invite --uses {devices}", f"--coordinate {devices}"
    return {
        "lru": (f"{RIVALS['lru']} on each device, such as its browser's or apt's own", []),
        "most_popular": (
            f"{RIVALS['most_popular']} on each device",
            [f"{origin} --delivery uncoded", invite, run],
        ),
        "coded": ("coded delivery", [f"{origin} {_MULTICAST}", invite, run]),
        "coordinated": (
            "coded delivery to coordinated caches",
            [f"{origin} {_MULTICAST} {dealt}", invite, run],
        ),
        "shared": (
            "devices that share their caches",
            [f"{origin} {dealt}", invite, f"{run} --share 0.0.0.0:7702"],
        ),
        "site_cache": (
            f"one ordinary cache of {format_size(disk)} on that network, such as Squid, nginx or "
            "apt-cacher-ng. It needs no cachedaemon",
            [
                "apt install squid",
                f"printf '%s\\n' 'maximum_object_size {largest // 2**20 + 1} MB' "
                f"'cache_dir aufs /var/spool/squid {disk // 2**20 + 1} 16 256' "
                "'http_access allow localnet' > /etc/squid/conf.d/site.conf",
                "systemctl restart squid",
            ],
        ),
    }
