"""`cachedaemon plan`. The formulas alone need no NumPy, so the rest is imported on demand."""

import json
import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import click

from cachedaemon.cli.report import count, say, table
from cachedaemon.errors import UserError
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.client_options import json_option
from cachedaemon.host.settings.completion import completer
from cachedaemon.host.settings.options import parsed_as
from cachedaemon.host.units import format_size, format_time, parse_size
from cachedaemon.protocol.limits import MAX_DEVICES, MAX_FILE_BYTES, MAX_FILES
from cachedaemon_origin.planning import paper, plots
from cachedaemon_origin.planning.logs.values import DateOrder
from cachedaemon_origin.settings import OriginSettings

_SITE_NEEDS = ("devices", "files", "cache")
_SITE_ONLY = ("devices", "files", "file_size", "zipf")
_ROLES = ("time", "client", "path", "size", "status")
_LOG_ONLY = (
    *("interval", "fill_budget", "dates", "keep_query", "effort", "log_format", "forwarded_for"),
    *(f"{role}_field" for role in _ROLES),
)
# Stands in for the size of a file where only proportions matter.
_ANY_SIZE = 1 << 24


@dataclass(frozen=True)
class _Cache:
    files: float = 0
    size: int | None = None


@dataclass(frozen=True)
class _Options:
    devices: int | None
    files: int | None
    cache: _Cache | None
    file_size: int | None
    zipf: float | None
    plot: Path | None
    log: tuple[str, ...]
    rate: float | None
    gather: float | None
    max_delay: float | None
    interval: float | None
    fill_budget: int | None
    dates: DateOrder | None
    keep_query: bool | None
    effort: float | None
    log_format: str | None
    forwarded_for: bool | None
    fields: dict[str, str]

    @property
    def delays(self) -> tuple[float, float]:
        gather = OriginSettings.gather if self.gather is None else self.gather
        return gather, self.max_delay or OriginSettings.max_delay


def _parse_number(word: str) -> float:
    if not re.fullmatch(r"\s*([0-9]{1,15}([.,][0-9]*)?|\.[0-9]+)\s*", word):
        raise UserError(f"{word!r} is not a number from 0 up; write it like 25 or 0.8")
    if re.fullmatch(r"\s*[1-9][0-9]{0,2},[0-9]{3}\s*", word):
        raise UserError(f"the comma in {word!r} is ambiguous; leave it out, or write a point")
    return float(word.replace(",", "."))


def _parse_cache(word: str) -> _Cache:
    if re.search("[A-Za-z]", word):
        return _Cache(size=parse_size(word))
    return _Cache(files=_parse_number(word))


def _within(kind: kinds.Kind, least: float, most: float) -> kinds.Kind:
    def parse(word: str) -> Any:
        if not least <= (value := kind.parse(word)) <= most:
            span = f"{kind.show(least)} to {kind.show(most)}"
            raise UserError(f"{word!r} is out of range; give {span}")
        return value

    return kind._replace(parse=parse)


def _option(name: str, kind: kinds.Kind, text: str) -> Callable[[Any], Any]:
    complete = completer(kind.metavar)
    return click.option(
        name, metavar=kind.metavar, callback=parsed_as(kind), help=text, shell_complete=complete
    )


_NUMBER = kinds.Kind("NUMBER", _parse_number)
_TIME = _within(kinds.TIME, 0.001, 86_400)


@click.command()
@_option("--devices", _within(kinds.COUNT, 1, MAX_DEVICES), "How many devices ask at once.")
@_option("--files", _within(kinds.COUNT, 1, MAX_FILES), "How many files the catalog has.")
@_option("--cache", kinds.Kind("FILES|SIZE", _parse_cache), "Each cache, like 25 (files) or 2GB.")
@_option("--file-size", _within(kinds.SIZE, 1, MAX_FILE_BYTES), "Plan real rounds of such files.")
@_option("--zipf", _within(_NUMBER, 0, 10), "Draw requests by a Zipf law with this exponent.")
@_option("--plot", kinds.FILE, "Draw load by cache size, or a log's day: PNG, SVG or PDF.")
@click.option(
    "--log",
    multiple=True,
    metavar="FILE",
    shell_complete=completer("FILE"),
    help="Replay this access log or CSV file, or - for standard input. Can be repeated.",
)
@click.option("--log-format", metavar="FORMAT", help="An nginx log_format string, if none fits.")
@click.option("--time-field", metavar="NAME", help="The log's field for the time.")
@click.option("--client-field", metavar="NAME", help="The log's field that tells devices apart.")
@click.option("--path-field", metavar="NAME", help="The log's field that tells files apart.")
@click.option("--size-field", metavar="NAME", help="The log's field for the bytes sent.")
@click.option("--status-field", metavar="NAME", help="The log's field for the HTTP status.")
@click.option(
    "--forwarded-for", is_flag=True, default=None, help="Take the client from X-Forwarded-For."
)
@_option("--rate", _within(kinds.RATE, 125, 1.25e11), "The shared link's rate, like 50Mbit.")
@_option("--gather", _within(kinds.TIME, 0, 3600), "As for `origin serve`. Default: 30ms.")
@_option("--max-delay", _TIME, "As for `origin serve`. Default: 2s.")
@_option("--interval", _TIME, "In a replay, what a rate is averaged over. Default: 5min.")
@_option("--fill-budget", kinds.SIZE, "In a replay, the most that a device fetches in a night.")
@_option("--dates", kinds.choice(DateOrder), "How to read a date like 01/02/2026.")
@click.option("--keep-query", is_flag=True, default=None, help="Tell files apart by ?query too.")
@_option("--effort", _within(_NUMBER, 0.01, 1000), "Simulate this many times as much of a log.")
@json_option
def plan(as_json: bool, **given: Any) -> None:
    """Predict what coded caching would save.

    Give --devices, --files and --cache for the paper's loads, or --log to replay real requests.
    """
    for name in _SITE_ONLY if given["log"] else _LOG_ONLY:
        if given[name] is not None:
            cure = (
                "does not go with --log; leave one out" if given["log"] else "needs --log; add it"
            )
            raise click.UsageError(f"--{name.replace('_', '-')} {cure}")
    fields = {role: name for role in _ROLES if (name := given.pop(f"{role}_field"))}
    options = _Options(**given, fields=fields)
    with plots.picture(options.plot) if options.plot else nullcontext() as axes:
        record, lines = (_replay if options.log else _site)(options, axes)
    if as_json:
        click.echo(json.dumps(record, indent=2))
    else:
        say(*lines)
    if record.get("finding") == "unread":
        click.get_current_context().exit(3)


def _replay(options: _Options, axes: Any) -> tuple[dict[str, Any], list[str]]:
    from cachedaemon_origin.planning.logs.log import read_log
    from cachedaemon_origin.planning.logs.records import Layout
    from cachedaemon_origin.planning.outcomes import NAMES
    from cachedaemon_origin.planning.replay import Choices, replay
    from cachedaemon_origin.planning.report import describe

    paths = [Path(name).expanduser() for name in options.log]
    layout = Layout(options.log_format, options.fields, bool(options.forwarded_for))
    log = read_log(paths, options.dates, bool(options.keep_query), layout)
    choices = Choices(
        None,
        options.rate,
        *options.delays,
        interval=options.interval or Choices.interval,
        fill_budget=options.fill_budget,
        work=Choices.work * (options.effort or 1),
    )
    if cache := options.cache:
        size = round(cache.files * float(log.sizes.mean())) if cache.size is None else cache.size
        choices = replace(choices, cache_size=min(size, int(log.sizes.sum())))
    result, schemes = replay(log, choices)
    if axes:
        plots.draw_day(axes, {NAMES[name]: each.usual_day for name, each in schemes.items()})
    return asdict(result), describe(result)


def _site(options: _Options, axes: Any) -> tuple[dict[str, Any], list[str]]:
    devices, files, size = options.devices, options.files, options.file_size
    if devices is None or files is None or options.cache is None:
        missing = (f"--{name}" for name in _SITE_NEEDS if getattr(options, name) is None)
        raise click.UsageError(f"missing {' and '.join(missing)}; add them, or give --log FILE")
    if size is None and (options.cache.size is not None or options.rate):
        what = "--rate" if options.rate else "a --cache in bytes"
        raise click.UsageError(f"{what} needs the size of a file; add --file-size, like 21MiB")
    cache = options.cache.files if options.cache.size is None else options.cache.size / (size or 1)
    if cache > files:
        raise click.UsageError(
            f"--cache: {cache:,.10g} files are more than the catalog's {files:,}; "
            "give fewer, or a size with its unit, like 500MB"
        )
    if axes:
        plots.draw_loads(axes, devices, files, cache)

    loads = paper.loads_at(devices, files, cache)
    record: dict[str, Any] = {"devices": devices, "files": files, "cache": cache}
    record |= {name: round(load, 4) for name, load in loads.items()}
    rows = [(paper.NAMES[name], load) for name, load in loads.items()]
    notes = ["A load is the bytes on the shared link, in files, when all devices ask at once."]
    if size or options.zipf is not None:
        _add_placement(options, devices, files, cache, record, rows, notes)
    cells = [
        (name, f"{load:.2f}", format_size(load * size) if size else "")
        + ((format_time(load * size / options.rate),) if size and options.rate else ("",))
        for name, load in rows
    ]
    headings = ("", "Load", "Bytes" if size else "", "Time" if options.rate else "")
    caches = f"caches of {cache:,.6g} file{'' if cache == 1 else 's'}"
    title = f"{count(devices, 'device')}, {count(files, 'file')}, {caches}."
    return record, [title, "", *table([headings, *cells], "<>>>"), "", *notes]


def _add_placement(
    options: _Options,
    devices: int,
    files: int,
    cache: float,
    record: dict[str, Any],
    rows: list[tuple[str, float]],
    notes: list[str],
) -> None:
    from cachedaemon.levels.prediction import WORTHWHILE
    from cachedaemon_origin.delivery.scheduler import Timing
    from cachedaemon_origin.planning import all_at_once
    from cachedaemon_origin.planning.replay import USUAL_RATE

    size, exponent = options.file_size, options.zipf
    levels = all_at_once.placement(devices, files, cache, size or _ANY_SIZE, exponent)
    if exponent is not None:
        skew = all_at_once.skew(devices, cache, exponent, levels)
        record["zipf"] = asdict(skew)
        rows.append((f"Zipf {exponent:g}: most-popular cache", skew.most_popular))
        rows.append((f"Zipf {exponent:g}: the same, with multicast", skew.most_popular_multicast))
        notes.append(
            f"Advised placement: {count(skew.whole_files, 'file')} whole, "
            f"{skew.part_files:,} in part, {skew.uncached_files:,} not at all."
        )
    if size is None:
        notes.append("Add --file-size to see what the real planner sends.")
        return
    timing = Timing(*options.delays, options.rate or USUAL_RATE)
    record["file_size"] = size
    prefix = "" if exponent is None else f"Zipf {exponent:g}: "
    site = devices, cache, levels, size, exponent, timing
    at_random = all_at_once.product(*site)
    coordinated = all_at_once.product(*site, against=at_random)
    for key, name, product in (
        ("product", "cachedaemon, with headers", at_random),
        ("coordinated", f"cachedaemon, with --coordinate {devices}", coordinated),
    ):
        record[key] = asdict(product)
        if options.rate:
            record[key]["seconds"] = product.link_bytes / options.rate
        rows.append((prefix + name, product.rate))
    saving = 1 - coordinated.rate / at_random.rate if at_random.rate else 0
    if saving >= WORTHWHILE:
        notes.append(
            f"`origin serve --coordinate {devices}` saves {saving:.0%} over random caches."
        )
    else:
        notes.append("Coordinating the caches gains little or nothing here.")
    if exponent is not None:
        notes.append(
            f"The last two rows are means of {count(at_random.draws, 'draw')} of requests."
        )
    if at_random.simulated < 1:
        planned = format_size(at_random.simulated * at_random.link_bytes * at_random.draws)
        notes.append(f"The planner ran for about {planned} of each, and the rest is in proportion.")
