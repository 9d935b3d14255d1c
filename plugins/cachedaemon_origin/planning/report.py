"""A replay, for people."""

from textwrap import wrap

from cachedaemon.cli.report import count, table
from cachedaemon.host.units import format_rate, format_size, format_time
from cachedaemon_origin.planning.logs.log import LogFile
from cachedaemon_origin.planning.outcomes import NAMES
from cachedaemon_origin.planning.replay import Basis, Replay

_HEADINGS = ("", "Peak", "95th", "Total", "Mean wait", "95th wait", "First fill", "Each night")
_WIDTH = 96


def describe(replay: Replay) -> list[str]:
    rows = [
        (
            NAMES[name],
            format_rate(each.peak_load),
            format_rate(each.p95_load),
            format_size(each.link_bytes),
            format_time(each.mean_wait),
            format_time(each.p95_wait),
            format_size(each.first_fill_bytes),
            "-" if each.nightly_fill_bytes is None else format_size(each.nightly_fill_bytes),
        )
        for name, each in replay.schemes.items()
    ]
    # Rotated files are alike, so the first of each kind speaks for them.
    kinds = {(s.format, *s.fields.values()): s for s in reversed(replay.sources) if s.sample}
    lines = [
        *(line for source in reversed(kinds.values()) for line in _source(source)),
        f"{count(replay.requests, 'request')} from {count(replay.devices, 'device')} for "
        f"{count(replay.files, 'file')} ({format_size(replay.catalog_bytes)}), "
        f"over {format_time(replay.seconds)}.",
        f"Caches of {format_size(replay.cache_size)}, a link of {format_rate(replay.rate)}, "
        f"and rates over intervals of {format_time(replay.interval)}.",
        "",
        *table([_HEADINGS, *rows], "<>>>>>>>"),
        "",
        f"Cache misses overlap for {replay.overlap:.0%} of the link's busy time, "
        f"with {replay.together:,.1f} devices waiting on average.",
        f"Coded bytes: {_basis(replay.basis)}.",
        f"At the peak: {_basis(replay.peak_basis)}.",
    ]
    if replay.basis.estimated:
        rounds = count(replay.rounds, "real round")
        lines.append(f"Estimates rest on {rounds}, from the peak and a sample; --effort adds more.")
    lines += replay.notes
    if replay.skipped:
        lines += ["", f"Skipped {count(replay.skipped_lines, 'line')}:"]
        reasons = [(f"{s.lines:,}", f"{s.reason}; first at {s.first}") for s in replay.skipped]
        lines += [f"  {line}" for line in table(reasons, "><")]
    lines += ["", *wrap(replay.verdict, _WIDTH)]
    for setup in replay.setups:
        lines += ["", *wrap(setup.advice, _WIDTH), *(f"  {line}" for line in setup.commands)]
    return lines


def _source(source: LogFile) -> list[str]:
    fields, rows = dict(source.fields), [("", "Field", "First download")]
    if "forwarded" in fields:
        fields["client"] = f"{fields['forwarded']}, or else {fields['client']}"
    for role, value in (source.sample or {}).items():
        if role != "method":
            parts = {"time": ("date", role), "path": ("server", role)}.get(role, (role,))
            names = " + ".join(fields[part] for part in parts if part in fields)
            rows.append((role, names or "none", value[:60]))
    heading = f"Read {source.file} in the {source.format} format:"
    return [heading, *(f"  {line}" for line in table(rows, "<<<")), ""]


def _basis(basis: Basis) -> str:
    return (
        f"{basis.simulated:.1%} from the real scheduler, "
        f"{basis.alone:.1%} calculated (no overlap), {basis.estimated:.1%} estimated"
    )
