"""The statistics of each role, worded for people."""

from collections.abc import Callable
from typing import Any

from cachedaemon.cli.report import count, level_percent, local_time, percent, table
from cachedaemon.host.storage.disk_use import disk_use
from cachedaemon.host.units import format_as_typed, format_rate, format_size

Record = dict[str, Any]

_ROWS_SHOWN = 10
_SOURCES = {
    "cache": "From their own caches",
    "files": "From their own files",
    "neighbours": "From neighbours",
    "compression": "By decompressing",
    "differences": "By patching their files",
    "link": "Over the link",
    "other": "In other ways",
}
_SAVINGS = {
    "compression": "Compression",
    "differences": "Differences",
    "cache": "Own cache",
    "neighbours": "Neighbours",
    "coding": "Coding, less headers",
}


def stats_lines(stats: Record) -> list[str]:
    body = {"device": _device, "origin": _origin, "relay": relay_lines}[stats["role"]]
    return framed(stats, body) + _section("Troubles", stats.get("troubles", []))


def framed(stats: Record, body: Callable[[Record], list[str]]) -> list[str]:
    condition = "ready" if stats["ready"] else "running, not ready"
    lines = [f"{stats['role'].title()}: {condition if stats['running'] else 'stopped'}"]
    try:
        lines += body(stats)
    except (KeyError, TypeError, ValueError):
        # The snapshot is missing, or another version wrote it.
        lines.append("  No statistics to show; they return once the daemon has started.")
    return lines


def transfer_table(stats: Record) -> list[str]:
    """Each download, and then the files that are arriving for them or for anything else."""
    downloads = stats.get("downloads", [])
    rows = [(str(each["number"]), each["state"], *_amounts(each)) for each in downloads]
    named = {each["path"] for each in downloads}
    rows += [("-", "arriving", *_amounts(t)) for t in stats["transfers"] if t["path"] not in named]
    cache = stats["cache"]
    if cache.get("paused") or (cache["filling"] and cache["bytes"] < cache["target_bytes"]):
        size = cache["target_bytes"]
        fill = {"done": min(cache["bytes"], size), "size": size, "path": "(the cache)"}
        rows.append(("fill", "paused" if cache.get("paused") else "running", *_amounts(fill)))
    rows += [("sync", "paused", "", "", "")] * (stats.get("sync") == "paused")
    problems = [f"{each['number']}: {each['problem']}" for each in downloads if each["problem"]]
    if waiting := stats["running"] and stats.get("awaiting_packs"):
        problems.append(f"Waiting for the origin to compress {count(waiting, 'file')}.")
    heading = ("ID", "STATE", "DONE", "SIZE", "PATH")
    return [*table([heading, *rows] if rows else [], "<<>><"), *problems]


def _amounts(job: Record) -> tuple[str, str, str]:
    return percent(job["done"], job["size"]), format_size(job["size"]), job["path"]


def cache_size(cache: Record) -> str:
    held, limit = (format_as_typed(cache[key], cache["limit"]) for key in ("bytes", "limit"))
    return f"{held} of at most {limit}"


def saving_table(stats: Record) -> list[str]:
    """The whole saving, and then its parts."""
    parts = stats.get("savings", {})
    if not any(parts.values()):
        return []
    rows = [(f"  {label}", _signed(parts[key])) for key, label in _SAVINGS.items() if key in parts]
    return table([("Saved", _signed(sum(parts.values()))), *rows], "<>")


def _signed(size: int) -> str:
    return "-" * (size < 0) + format_size(abs(size))


def delivered_bytes(counters: Record) -> int:
    """By a device."""
    return sum(size for key, size in counters.items() if key.startswith("bytes_from_"))


def store_state(stats: Record) -> str | None:
    if not (store := stats.get("store")):
        return None
    state = f"{format_size(store['bytes'])} of at most {format_as_typed(store['limit'])}"
    if store["unpacked"]:
        state += f"; full, with {count(store['unpacked'], 'file')} left uncompressed"
    if stats["running"] and store["waiting"]:
        state += f"; {count(store['waiting'], 'file')} waiting to be compressed"
    return state


def reported_bytes(stats: Record) -> int:
    """What was sent for the requests that the other counters cover."""
    counters = stats["counters"]
    sent: int = counters["packet_bytes"] + counters["https_bytes"]
    return sent - int(stats["running"] and stats.get("unreported_bytes", 0))


def device_table(devices: list[Record]) -> list[str]:
    heading = ("ID", "NAME", "ROLE", "STATE", "LINK", "CACHE", "CACHED", "LAST SEEN", "TROUBLE")
    return table([heading, *map(_device_row, devices)], "<<<<<>><<")


def coordination_lines(stats: Record) -> list[str]:
    """How far an origin has come with `--coordinate`, or that it should try it."""
    site = stats.get("coordinate")
    if not site:
        if suggested := stats.get("suggested_coordinate"):
            return [
                "Most devices ask together, so caches that fit together would save bytes.",
                f"Start the origin with --coordinate {suggested}, "
                "then run `cachedaemon origin change-over`.",
            ]
        return []
    caches = [each for each in stats["devices"] if each["role"] == "device" and not each["revoked"]]
    others = [each for each in caches if not each["coordinated"]]
    done = f"{len(caches) - len(others):,} of {count(len(caches), 'cache')}"
    lines = [f"Coordinated: {done}, for a site of {site:,}."]
    if waiting := [each for each in others if each["changing_over"]]:
        lines.append(f"Changing over at the next fill: {_names(waiting)}.")
    if rest := [each for each in others if not each["changing_over"]]:
        lines.append(f"Not coordinated: {_names(rest)}.")
        lines.append("To have them change over, run `cachedaemon origin change-over [DEVICE]...`.")
    return lines


def _names(devices: list[Record]) -> str:
    names = ", ".join(device["name"] for device in devices[:_ROWS_SHOWN])
    more = len(devices) - _ROWS_SHOWN
    return f"{names} and {more:,} more" if more > 0 else names


def _device(stats: Record) -> list[str]:
    cache, counters = stats["cache"], stats["counters"]
    connection = "connected" if stats["connected"] else "not connected"
    facts = [
        ("Name", stats["name"]),
        ("Origin", f"{stats['origin']} ({connection})"),
        ("Link", stats["link"]),
        ("Gateway", stats["gateway"] or "off"),
        ("Catalog", catalog_size(stats)),
        ("Kernels", stats["kernels"]),
    ]
    cache_facts = [
        ("Size", cache_size(cache)),
        ("Holds", f"{level_percent(cache['level'])} of the catalog"),
        ("Fill", fill_state(cache)),
        ("Coordinated", "yes" if cache.get("coordinated") else "no"),
        ("Kept from deliveries", format_size(counters["bytes_kept"])),
    ]
    if cache["budget_left"] is not None:
        cache_facts.append(("Budget left tonight", format_size(cache["budget_left"])))
    saved = counters["bytes_from_cache"] + counters.get("bytes_from_neighbours", 0)
    how = "from the cache and neighbours" if stats.get("sharing") else "read from the cache"
    how += "; the origin's stats add what coding saves"
    sources = {
        "From the cache": counters["bytes_from_cache"],
        "From neighbours": counters.get("bytes_from_neighbours", 0),
        "From coded packets": counters["bytes_from_packets"],
        "Over HTTPS": counters["bytes_from_https"],
        "From earlier output": counters["bytes_from_output"],
        "By decompressing": counters.get("bytes_from_compression", 0),
        "By patching earlier output": counters.get("bytes_from_differences", 0),
    }
    if not (stats.get("sharing") or sources["From neighbours"]):
        del sources["From neighbours"]
    total = delivered_bytes(counters)
    delivered = [(name, format_size(size), percent(size, total)) for name, size in sources.items()]
    viewers = [
        (each["client"], _buffer(each["buffer"]), count(each["stalls"], "stall"), each["path"])
        for each in stats.get("viewers", [])[: _ROWS_SHOWN * stats["running"]]
    ]
    faults = {
        "Stalls of players": counters.get("stalls", 0),
        "Packets dropped": counters["packets_dropped"],
        "Blocks that failed their hash": counters["blocks_rejected"],
        "Damaged parts of the cache": counters["rotten_cells"],
        "Conflicts with local files": counters["conflicts"],
    }
    return [
        *_indent(table(facts, "<<")),
        *_section("Cache", table(cache_facts, "<<")),
        *_section("Sharing", _sharing(stats.get("sharing"), counters)),
        *_section("Disk", table([(k.capitalize(), n) for k, n in disk_use(stats)], "<>")),
        *_price(counters["bytes_filled"], saved, how),
        *_section(
            f"Delivered: {count(counters['files_written'], 'file')}", table(delivered, "<>>")
        ),
        *_section("Kept off the link", saving_table(stats)),
        *_section("Transfers", transfer_table(stats)),
        *_section("Viewers", table(viewers, "<>><")),
        *_section("Faults", table([(k, f"{n:,}") for k, n in faults.items() if n], "<>")),
    ]


def _buffer(seconds: float | None) -> str:
    return "buffer unknown" if seconds is None else f"{seconds:.0f} s buffered"


def _sharing(sharing: Record | None, counters: Record) -> list[str]:
    if not sharing:
        return []
    neighbours = sharing["neighbours"]
    in_use = sum(each["state"] == "connected" for each in neighbours)
    files, fill = counters["bytes_from_neighbours"], counters["bytes_filled_by_neighbours"]
    facts = [
        ("Address", sharing["address"]),
        ("Neighbours", f"{in_use:,} of {len(neighbours):,} in use"),
        ("Held together", f"{sharing['held']:.0%} of the catalog"),
        ("Received", f"{format_size(files)} for files, {format_size(fill)} for the cache"),
        ("Given", format_size(counters["bytes_to_neighbours"])),
    ]
    if refused := counters["neighbours_refused"]:
        facts.append(("Refusals", f"{refused:,}"))
    lines = table(facts, "<<")
    for state, label in (("slow", "Slow"), ("away", "Away"), ("wrong", "Gave wrong bytes")):
        if named := [each for each in neighbours if each["state"] == state]:
            lines += table([(f"{label}:", _names(named))], "<<")
    return lines


def _pools(pools: list[Record]) -> list[str]:
    rows = [
        (
            pool["network"],
            f"{pool['connected']:,} of {count(pool['devices'], 'device')} connected",
            f"their caches hold {pool['held']:.0%} of the catalog",
        )
        for pool in pools[:_ROWS_SHOWN]
    ]
    more = len(pools) - len(rows)
    return table(rows, "<><") + [f"and {more:,} more: see `cachedaemon stats --json`"] * (more > 0)


def fill_state(cache: Record) -> str:
    if cache["bytes"] >= cache["target_bytes"]:
        return "complete"
    done = (
        f"{percent(cache['bytes'], cache['target_bytes'])} of {format_size(cache['target_bytes'])}"
    )
    if cache.get("paused"):
        return f"{done}; paused until `cachedaemon resume fill`"
    if cache.get("budget_spent"):
        return f"{done}; tonight's --fill-budget is spent, and starts anew at noon"
    if cache["filling"]:
        return f"{done}, filling now"
    if cache["next_window"] is None:
        return f"{done}; there is no off-peak window, so run `cachedaemon fill`"
    return f"{done}; the next window opens {local_time(cache['next_window'])}"


def _origin(stats: Record) -> list[str]:
    counters = stats["counters"]
    devices = [device for device in stats["devices"] if not device["revoked"]]
    connected = sum(device["connected"] for device in devices)
    facts = [
        ("Address", stats["url"]),
        ("Catalog", catalog_size(stats)),
        ("Policy", stats["policy"]),
        ("Kernels", stats["kernels"]),
        ("Devices", f"{connected:,} connected of {len(devices):,}"),
        ("Rounds", f"{counters['rounds']:,}, with {count(counters['packets'], 'packet')}"),
        ("Refusals", f"{counters['refusals']:,}"),
    ]
    if store := store_state(stats):
        facts.append(("Store", store))
    if demand := stats.get("on_demand"):
        kept = f"{format_size(demand['bytes'])} of {format_as_typed(demand['limit'])} kept"
        facts.append(
            ("On demand", f"{kept}; {demand['fetching']:,} fetching, {demand['waiting']:,} waiting")
        )
        facts += [("Arriving", _arriving(each)) for each in demand.get("arriving", ())]
    if waiting := stats["running"] and stats.get("https_waiting"):
        facts.append(("Waiting", f"{count(waiting, 'device')} on HTTPS, for room on the link"))
    links = [
        (
            link["name"],
            count(link["devices"], "device"),
            format_rate(link["rate"]),
            f"{link['together']:.1f} ask together",
        )
        for link in stats["links"]
    ]
    popular = [(f"{file['requests']:,.1f}", file["path"]) for file in stats["popular"]]
    saved = counters["no_cache_bytes"] - reported_bytes(stats)
    # Those in trouble come first, so that a long list does not hide them.
    shown = sorted(devices, key=lambda device: not device["trouble"])[:_ROWS_SHOWN]
    device_lines = device_table(shown) if shown else []
    if len(shown) < len(devices):
        device_lines.append(f"and {len(devices) - len(shown):,}: see `cachedaemon origin devices`")
    return [
        *_indent(table(facts, "<<")),
        *_section("Delivery", savings(stats)),
        *_section("Kept off the link", saving_table(stats)),
        *_section("Delivered by devices", _by_source(counters.get("delivered_bytes", {}))),
        *_price(counters["fill_bytes"], max(saved, 0), "against no cache"),
        *_section("Most popular, by recent requests", table(popular, "><")),
        *_section("Links", table(links, "<>>>")),
        *_section("Devices", device_lines),
        *_section("Sharing", _pools(stats.get("pools", []))),
        *_section("Coordination", coordination_lines(stats)),
        *_section("Recent rounds", _rounds(stats["recent_rounds"])),
    ]


def _by_source(delivered: dict[str, int]) -> list[str]:
    total = sum(delivered.values())
    rows = [
        (label, format_size(size), percent(size, total))
        for source, label in _SOURCES.items()
        if (size := delivered.get(source))
    ]
    return table(rows, "<>>")


def _price(spent: int, saved: int, how: str) -> list[str]:
    rows = [
        ("Spent off-peak", format_size(spent), "on filling"),
        ("Saved at peak", format_size(saved), how),
    ]
    return _section("Price", table(rows, "<><"))


def savings(stats: Record) -> list[str]:
    counters = stats["counters"]
    packets, https = counters["packet_bytes"], counters["https_bytes"]
    sent = reported_bytes(stats)
    parts = f"{format_size(packets)} in packets, {format_size(https)} over HTTPS"
    rows = [("Sent", format_size(sent), parts)]
    if pending := packets + https - sent:
        rows = [("Sent", format_size(sent), f"and {format_size(pending)} still on its way")]
    for name, key in (("Ordinary cache", "ordinary_cache_bytes"), ("No cache", "no_cache_bytes")):
        ratio = f"{counters[key] / sent:.2f} times as much" if sent else ""
        rows.append((name, format_size(counters[key]), ratio))
    lines = table(rows, "<><")
    if avoidable := counters["avoidable_bytes"]:
        lines.append(f"--delivery cheapest would have sent {format_size(avoidable)} less.")
    return lines


def _rounds(rounds: list[Record]) -> list[str]:
    rows = [("TIME", "LINK", "DEVICES", "WANTED", "PACKETS", "SCHEME", "WHY")]
    for one in sorted(rounds, key=lambda one: one["time"])[-_ROWS_SHOWN:]:
        why = one["reason"]
        if one["cheaper"]:
            why += f"; {one['cheaper']} would have sent {count(one['cheaper_packets'], 'packet')}"
        when = local_time(one["time"], "%m-%d %H:%M:%S")
        devices, cells, packets = (f"{one[key]:,}" for key in ("devices", "cells", "packets"))
        rows.append((when, one["link"], devices, cells, packets, one["scheme"], why))
    return table(rows, "<<>>><<") if rounds else []


def _device_row(device: Record) -> tuple[str, ...]:
    state = "connected" if device["connected"] else "away"
    has_cache = device["role"] == "device"
    return (
        device["id"],
        device["name"],
        device["role"],
        "revoked" if device["revoked"] else state,
        device["link"] or "-",
        format_as_typed(device["cache_size"]) if has_cache else "-",
        level_percent(device["level"]) if has_cache else "-",
        local_time(device["last_seen"]) if device["last_seen"] else "never",
        device["trouble"] or "",
    )


def relay_lines(stats: Record) -> list[str]:
    counters = stats["counters"]
    facts = [
        ("Parent", stats["parent"]),
        ("Children", f"{stats['children']:,}, leading to {count(stats['devices'], 'device')}"),
        ("Received", format_size(counters["bytes_in"])),
        ("Passed on", format_size(counters["bytes_out"])),
        ("Dropped", f"{format_size(counters['bytes_dropped'])} for children that fell behind"),
        ("Refusals", f"{counters['refusals']:,}"),
    ]
    return _indent(table(facts, "<<"))


def catalog_size(stats: Record) -> str:
    size = f"{count(stats['catalog_files'], 'file')}, {format_size(stats['catalog_bytes'])}"
    if 0 < stats.get("packed_bytes", 0) < 0.99 * stats["catalog_bytes"]:
        size += f"; {format_size(stats['packed_bytes'])} as caches hold it"
    return size


def _section(title: str, lines: list[str]) -> list[str]:
    return ["", title, *_indent(lines)] if lines else []


def _indent(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _arriving(body: dict[str, Any]) -> str:
    size = "" if body["size"] is None else f" of {format_size(body['size'])}"
    how = "passed on as it comes" if body["is_streamed"] else "passed on once it is whole"
    return f"{body['path']}: {format_size(body['done'])}{size}, {how}"
