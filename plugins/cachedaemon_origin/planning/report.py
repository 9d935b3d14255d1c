"""A replay, for people."""

from textwrap import wrap

from cachedaemon.cli.report import count, table
from cachedaemon.host.units import format_rate, format_size, format_time
from cachedaemon_origin.planning.replay import NAMES, Basis, Replay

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
    lines = [
        f"{count(replay.requests, 'request')} from {count(replay.devices, 'device')} for "
        f"{count(replay.files, 'file')} ({format_size(replay.catalog_bytes)}), "
        f"over {format_time(replay.seconds)}.",
        f"Caches of {format_size(replay.cache_size)}, a link of {format_rate(replay.rate)}, "
        f"and rates over intervals of {format_time(replay.interval)}.",
        "",
        *table([_HEADINGS, *rows], "<>>>>>>>"),
        "",
        *wrap(replay.verdict, _WIDTH),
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
    return lines


def _basis(basis: Basis) -> str:
    return (
        f"{basis.simulated:.1%} from the real scheduler, "
        f"{basis.alone:.1%} calculated (no overlap), {basis.estimated:.1%} estimated"
    )
