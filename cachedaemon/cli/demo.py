"""`cachedaemon demo`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from cachedaemon.cli.demo_catalog import (
    CHANGED_ROWS,
    LARGEST_FILE,
    TABLE_ROWS,
    Sample,
    choose_sample,
    copy_sample,
    deal,
    make_catalog,
    table_editions,
)
from cachedaemon.cli.demo_site import Site, free_address, temporary_site
from cachedaemon.cli.ls import all_files
from cachedaemon.cli.report import count, level_percent, say, table
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import ask, read_stats
from cachedaemon.host.units import format_size

_MOST_DEVICES = 8
_CACHE_FRACTION = 0.25


@click.command()
@click.argument("folder", required=False, metavar="[DIR]", type=click.Path(path_type=Path))
def demo(folder: Path | None) -> None:
    """Watch coded caching work, on this machine alone.

    Runs an origin, a relay and some devices on loopback, over made-up files or a copy of those in
    DIR, and counts the bytes that delivery takes, with random caches, with coordinated ones,
    and with devices that share their caches. Then it shows what an update costs.
    DIR is only read.
    """
    sample = choose_sample(folder) if folder else None
    with temporary_site() as site:
        sizes = _prepare_catalog(site.folder / "catalog", sample)
        count_of_devices = max(2, min(_MOST_DEVICES, sum(size > 0 for size in sizes.values())))
        devices = [f"device-{number + 1}" for number in range(count_of_devices)]
        _start(site, devices)
        level = _fill(site, devices)
        say(f"Off-peak: each device holds its own random {level_percent(level)} of the catalog.")
        requests = _deliver(site, devices)
        origin = _once_told(site, devices)
        _coordinate(site, devices, origin["url"].removeprefix("https://"))
        coordinated = _cost_of_delivery(site, devices)
        _share(site, devices)
        shared = _cost_of_delivery(site, devices)
        editions = _update(site, devices)
    _report(origin, coordinated, shared, requests, level)
    _report_update(editions)


def _prepare_catalog(catalog: Path, sample: Sample | None) -> dict[Path, int]:
    if sample is None:
        make_catalog(catalog)
        source = "of random bytes"
    else:
        copy_sample(sample, catalog)
        source = f"copied from {sample.folder}"
        if not sample.whole:
            source += f" (a sample, with at most {format_size(LARGEST_FILE)} of any file)"
    sizes = {path: path.stat().st_size for path in catalog.rglob("*") if path.is_file()}
    say(f"Catalog: {count(len(sizes), 'file')}, {format_size(sum(sizes.values()))}, {source}.")
    return sizes


def _start(site: Site, devices: list[str]) -> None:
    say(f"Starting an origin, a relay and {len(devices)} devices on 127.0.0.1.")
    _start_origin(site, "--listen=127.0.0.1:0")
    _publish(site)
    packed_bytes = read_stats(site.state("origin"))["packed_bytes"]
    cache_size = max(1, round(packed_bytes * _CACHE_FRACTION))
    invite = "--invite=" + site.command("origin", "origin", "invite", f"--uses={len(devices) + 1}")
    relay = free_address()
    site.start("relay", "relay", invite, f"--listen={relay}")
    site.wait_until_ready("relay")
    for name in devices:
        site.start(
            name,
            *("run", invite, f"--name={name}", f"--relay={relay}", "--off-peak=never"),
            *(f"--output={_output(site, name)}", f"--cache-size={cache_size}"),
        )
    for name in devices:
        site.wait_until_ready(name)


def _start_origin(site: Site, *options: str) -> None:
    site.start(
        "origin",
        *("origin", "serve", f"--catalog={site.folder / 'catalog'}", *options),
        # With only a few files, the default policy would not try XOR at all.
        *("--gather=10s", "--max-delay=60s", "--delivery=cheapest"),
        "--settle=0s",
    )
    site.wait_until_ready("origin")


def _publish(site: Site) -> None:
    """Returns once all that can be compressed has been."""
    rescan = partial(ask, site.state("origin"), "origin", "rescan", force=False)
    site.together("compression", [rescan])


def _coordinate(site: Site, devices: list[str], address: str) -> None:
    """Does what an operator would, to a site that is in use."""

    def all_are(key: str, value: object) -> bool:
        known = read_stats(site.state("origin"))["devices"]
        return sum(each[key] == value for each in known if each["role"] == "device") == len(devices)

    say(f"Restarting the origin with --coordinate {len(devices)}.")
    site.command("origin", "origin", "change-over")
    site.stop_some("origin")
    _start_origin(site, f"--listen={address}", f"--coordinate={len(devices)}")
    site.wait("the devices to return", lambda: all_are("link", "relay"))
    _fill(site, devices)
    site.wait("the change-over", lambda: all_are("coordinated", True) and all_are("link", "relay"))
    say("Off-peak: the caches have changed over, and now fit together.")


def _share(site: Site, devices: list[str]) -> None:
    def has_met_all(name: str) -> bool:
        neighbours = read_stats(site.state(name))["sharing"]["neighbours"]
        return sum(each["state"] == "connected" for each in neighbours) == len(devices) - 1

    say("Restarting the devices with --share, as if on one local network.")
    site.restart(devices, "--share=127.0.0.1:0")
    for name in devices:
        site.wait_until_ready(name)
    site.wait("the devices to meet", lambda: all(map(has_met_all, devices)))


def _once_told(site: Site, devices: list[str]) -> dict[str, Any]:
    """The origin's statistics. What compression has saved, it learns from the devices."""
    saved = sum(read_stats(site.state(name))["savings"]["compression"] for name in devices)
    stats = partial(read_stats, site.state("origin"))
    site.wait("the devices' reports", lambda: stats()["savings"]["compression"] >= saved)
    return stats()


def _cost_of_delivery(site: Site, devices: list[str]) -> int:
    before = _sent(read_stats(site.state("origin")))
    _deliver(site, devices)
    return _sent(read_stats(site.state("origin"))) - before


def _fill(site: Site, devices: list[str]) -> float:
    """Returns the mean level."""
    jobs = [partial(ask, site.state(name), "device", "fill") for name in devices]
    level: float = sum(fill["level"] for fill in site.together("the fill", jobs)) / len(devices)
    return level


def _deliver(site: Site, devices: list[str]) -> list[dict[str, int]]:
    """Returns the sizes of the files that each device asked for, and got intact."""
    sizes = {file["path"]: file["size"] for file in all_files(site.state(devices[0]))}
    if not any(sizes.values()):
        raise UserError("the origin published none of the files; try the demo on another folder")
    requests = deal(sizes, len(devices))
    wish = "different files" if len(sizes) > 1 else "the file"
    say(f"Peak time: all {len(devices)} devices ask for {wish} at once.")
    jobs = [
        partial(ask, site.state(name), "device", "get", paths=paths)
        for name, paths in zip(devices, requests, strict=True)
    ]
    for name, paths, result in zip(devices, requests, site.together("delivery", jobs), strict=True):
        if result["problems"]:
            raise UserError(f"{name} did not get its files: {result['problems'][0]}")
        for path in paths:
            _checked_output(site, name, path).unlink()  # So that it can be asked for again.
    say(f"All {sum(map(len, requests)):,} outputs are identical to their sources.")
    return [{path: sizes[path] for path in paths} for paths in requests]


def _update(site: Site, devices: list[str]) -> list[tuple[int, int]]:
    """Returns the size of each edition of a table, and what the origin sent for it."""
    name, *others = devices
    site.stop_some(*others)  # The origin would wait for them to ask too.
    say(f"Updates: one device gets a table of {TABLE_ROWS:,} rows; then {CHANGED_ROWS} change.")
    # The name of the demo's own folder is random, so no file of the user's has it.
    file, editions = site.folder / "catalog" / f"{site.folder.name}.csv", []
    for data in table_editions():
        file.write_bytes(data)
        _publish(site)
        listed = {"path": file.name, "size": len(data), "mtime": file.stat().st_mtime_ns / 1e9}
        site.wait("the new edition", partial(_is_listed, site.state(name), listed))
        before = _sent(read_stats(site.state("origin")))
        site.together(
            "delivery", [partial(ask, site.state(name), "device", "get", paths=[file.name])]
        )
        _checked_output(site, name, file.name)
        editions.append((len(data), _sent(read_stats(site.state("origin"))) - before))
    say("Both editions are identical to their sources.")
    return editions


def _is_listed(state: Path, facts: dict[str, object]) -> bool:
    return any(facts.items() <= file.items() for file in all_files(state))


def _checked_output(site: Site, name: str, path: str) -> Path:
    output = _output(site, name) / path
    if not output.is_file() or output.read_bytes() != (site.folder / "catalog" / path).read_bytes():
        raise UserError(f"{path} on {name} differs from its source; please report this")
    return output


def _report_update(editions: list[tuple[int, int]]) -> None:
    names = ("First copy, compressed", "Update, as a patch")
    rows = [
        (name, format_size(size), format_size(sent), f"{sent / size:.1%}")
        for name, (size, sent) in zip(names, editions, strict=True)
    ]
    say("", *table([("The table", "Size", "Sent", "Part"), *rows], "<>>>"))


def _report(
    origin: dict[str, Any],
    coordinated: int,
    shared: int,
    requests: list[dict[str, int]],
    level: float,
) -> None:
    from cachedaemon.coding.paper_loads import decentralized
    from cachedaemon.levels.prediction import WORTHWHILE

    counters = origin["counters"]
    # The paper knows only equal files, so each device's request stands for one.
    request_sizes = [sum(request.values()) for request in requests]
    unit = sum(request_sizes) / len(requests)
    compression = origin["savings"]["compression"]
    packed_unit = unit - compression / len(requests)
    uncoded = counters["ordinary_cache_bytes"] - compression
    files = len({tuple(request) for request in requests})
    sent = _sent(origin)
    loads = {
        "No cache": counters["no_cache_bytes"],
        "Ordinary cache (uncoded)": counters["ordinary_cache_bytes"],
        **({"The same, compressed": uncoded} if compression else {}),
        "Coded caching, sent with all headers": sent,
        f"The same, with --coordinate {len(requests)}": coordinated,
        "The same, with --share too": shared,
        "The paper's load": decentralized(len(requests), files, files * (level / 256))
        * packed_unit,
    }
    rows = [(name, format_size(load), f"{load / unit:.2f}") for name, load in loads.items()]
    say("", *table([("On the shared link", "Bytes", "Load"), *rows], "<>>"), "")
    say(f"A load is bytes over the mean request, {format_size(unit)}.")
    say("The paper's load is the limit for random caches, endless files and no headers.")
    if 0 < sent < counters["ordinary_cache_bytes"]:
        say(f"An ordinary cache needs {counters['ordinary_cache_bytes'] / sent:.1f} times as much.")
    if not 0 < sent < uncoded:
        say("Coding gained nothing here: it needs several larger files, of similar size.")
    if 0 < coordinated <= (1 - WORTHWHILE) * sent:
        say(f"Coordinating the caches saves another {1 - coordinated / sent:.0%}.")
    if shared < coordinated:
        say(f"Sharing takes {1 - shared / coordinated:.0%} of what is left off the link.")
    say(f"Kernels: {origin['kernels']}.")


def _sent(origin: dict[str, Any]) -> int:
    return int(origin["counters"]["packet_bytes"] + origin["counters"]["https_bytes"])


def _output(site: Site, name: str) -> Path:
    return site.folder / f"{name}-output"
