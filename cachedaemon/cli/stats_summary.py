"""The statistics that matter most, on one screen of 80 by 24."""

from textwrap import wrap

from cachedaemon.cli import stats_text as text
from cachedaemon.cli.report import count, level_percent, percent, table
from cachedaemon.cli.stats_text import Record
from cachedaemon.host.printable import printable
from cachedaemon.host.units import format_size

# The rest of the screen is for the status page's link, and the prompt.
_WIDTH, _HEIGHT = 80, 21


def summary_lines(stats: Record) -> list[str]:
    """Troubles stand at the top, since the end may be cut off."""
    body = {"device": _device, "origin": _origin, "relay": text.relay_lines}[stats["role"]]
    title, *rest = text.framed(stats, body)
    lines = [title]
    for line in (*(f"  Trouble: {trouble}" for trouble in stats.get("troubles", [])), *rest):
        lines += wrap(printable(line), _WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    if len(lines) > _HEIGHT:
        lines[_HEIGHT - 1 :] = ["  There is more: see `cachedaemon stats --all`."]
    return lines


def _device(stats: Record) -> list[str]:
    cache, counters = stats["cache"], stats["counters"]
    total = text.delivered_bytes(counters)
    spared = total - counters["bytes_from_packets"] - counters["bytes_from_https"]
    delivered = f"{count(counters['files_written'], 'file')}, {format_size(total)}"
    if total:
        delivered += f"; {percent(spared, total)} without the shared link"
    facts = {
        "Name": stats["name"],
        "Origin": f"{stats['origin']} ({'connected' if stats['connected'] else 'not connected'})",
        "Link": stats["link"],
        "Gateway": stats["gateway"],
        "Catalog": text.catalog_size(stats),
        "Cache": f"{text.cache_size(cache)}; {level_percent(cache['level'])} of the catalog",
        "Fill": text.fill_state(cache),
        "Delivered": delivered,
        "Saved": _saved(stats),
    }
    if sharing := stats.get("sharing"):
        in_use = sum(each["state"] == "connected" for each in sharing["neighbours"])
        facts["Neighbours"] = (
            f"{in_use:,} of {len(sharing['neighbours']):,} in use; "
            f"together you hold {sharing['held']:.0%} of the catalog"
        )
    if viewers := stats["running"] and stats.get("viewers"):
        stalls = sum(each["stalls"] for each in viewers)
        facts["Viewers"] = f"{len(viewers):,}, with {count(stalls, 'stall')}"
    return [f"  {line}" for line in (*_facts(facts), *text.transfer_table(stats))]


def _origin(stats: Record) -> list[str]:
    devices = [device for device in stats["devices"] if not device["revoked"]]
    connected = f"{sum(each['connected'] for each in devices):,} connected of {len(devices):,}"
    if troubled := sum(bool(device["trouble"]) for device in devices):
        connected += f"; {troubled:,} in trouble: see `cachedaemon origin devices`"
    facts = {
        "Address": stats["url"],
        "Catalog": text.catalog_size(stats),
        "Store": text.store_state(stats),
        "Devices": connected,
        "Filling": f"{format_size(stats['counters']['fill_bytes'])} sent",
    }
    if stats["running"] and (waiting := stats.get("https_waiting")):
        facts["Waiting"] = f"{count(waiting, 'device')} on HTTPS, for room on the link"
    if (demand := stats.get("on_demand")) and demand["fetching"] + demand["waiting"]:
        facts["On demand"] = f"{demand['fetching']:,} fetching, {demand['waiting']:,} waiting"
    lines = (*_facts(facts), *text.savings(stats), *text.saving_table(stats))
    return [f"  {line}" for line in (*lines, *text.coordination_lines(stats))]


def _saved(stats: Record) -> str:
    parts = stats.get("savings", {}).items()
    return ", ".join(f"{format_size(size)} by {way}" for way, size in parts if size)


def _facts(facts: dict[str, str | None]) -> list[str]:
    return table([(name, value) for name, value in facts.items() if value], "<<")
