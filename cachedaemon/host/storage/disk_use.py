"""What a device's kinds of file take, worded for `stats` and `doctor`."""

from typing import Any

from cachedaemon.host.units import format_size

_KINDS = {
    "kept": "got or synced",
    "trash": "trash",
    "unfinished": "unfinished",
    "gateway": "fetched only by the gateway",
    "cache": "cache",
}


def disk_use(stats: dict[str, Any]) -> list[tuple[str, str]]:
    """Nothing for another role, or for statistics that an older release saved."""
    use = stats.get("disk", {})
    rows = [(name, use[key]) for key, name in _KINDS.items() if key in use]
    if given_up := stats.get("counters", {}).get("bytes_given_up"):
        rows.append(("given up for lack of room", given_up))
    return [(name, format_size(size)) for name, size in rows]
