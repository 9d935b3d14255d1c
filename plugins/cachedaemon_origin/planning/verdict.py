"""Whether coding pays against a plain cache on each device, if the log can tell."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from cachedaemon.cli.report import count
from cachedaemon.host.units import format_size, format_time
from cachedaemon.levels.prediction import WORTHWHILE
from cachedaemon_origin.planning.logs.log import Floats, Log
from cachedaemon_origin.planning.outcomes import Scheme

RIVALS = {"most_popular": "a most-popular cache", "lru": "an LRU cache"}
_MOST_UNREAD, _MOST_ESTIMATED = 0.2, 0.5
_LEAST_SECONDS, _LONGEST_WAIT = 20 * 3600, 3600


class Finding(StrEnum):
    HELPS = "helps"
    DOES_NOT_HELP = "does_not_help"
    CANNOT_TELL = "cannot_tell"
    UNREAD = "unread"


@dataclass(frozen=True)
class Evidence:
    log: Log
    schemes: dict[str, Scheme]
    coded: str
    """The name of the better coded scheme, which the rest is about."""
    plain_peaks: Floats
    """The daily peaks of its caches, with nothing coded."""
    overlap: float
    estimated: float

    @property
    def rival(self) -> str:
        return min(RIVALS, key=lambda name: self.schemes[name].running_bytes)


def judge(evidence: Evidence) -> tuple[Finding, str]:
    log = evidence.log
    unread = sum(each.lines for each in log.skipped if each.unread)
    if (part := unread / (unread + len(log.times))) > _MOST_UNREAD:
        return Finding.UNREAD, (
            f"No verdict: {part:.0%} of the lines that may be downloads were skipped. Check the "
            "fields above, and correct them with --log-format or an option like --size-field."
        )
    if doubt := _doubt(evidence):
        return Finding.CANNOT_TELL, f"Cannot tell: {doubt}"
    return _compare(evidence)


def _doubt(evidence: Evidence) -> str | None:
    log, wait = evidence.log, evidence.schemes[evidence.coded].outcome.p95_wait
    if log.device_count == 1:
        return (
            "all requests come from one client. Behind a proxy or NAT, name the device with "
            "--forwarded-for or --client-field."
        )
    if (seconds := float(log.times[-1] - log.times[0])) < _LEAST_SECONDS:
        return (
            f"the log covers only {format_time(seconds)}, which shows neither a usual peak nor a "
            "nightly fill. Give two days or more, and best a week."
        )
    if wait > _LONGEST_WAIT:
        return (
            f"the link is so overloaded that one request in 20 waits {format_time(wait)} or more, "
            "and people would give up. Check --rate, and give the log of one site."
        )
    if evidence.estimated > _MOST_ESTIMATED:
        return (
            f"{evidence.estimated:.0%} of the coded bytes are estimated. Run again with "
            f"--effort {min(round(1 / max(1 - evidence.estimated, 1e-3)), 1000)}, or on fewer days."
        )
    return None


def _compare(evidence: Evidence) -> tuple[Finding, str]:
    ours, theirs = evidence.schemes[evidence.coded], evidence.schemes[evidence.rival]
    name, no = RIVALS[evidence.rival], Finding.DOES_NOT_HELP
    if not theirs.outcome.link_bytes:
        return no, f"Coding will not help: {name} already holds all that is asked for."
    # A gain that the same caches would have with plain delivery is not one of coding.
    bar = (1 - WORTHWHILE) * np.minimum(theirs.daily_peaks, evidence.plain_peaks)
    wins, days = int((ours.daily_peaks < bar).sum()), len(bar)
    saved = theirs.outcome.link_bytes - ours.outcome.link_bytes
    net = theirs.running_bytes - ours.running_bytes
    usual = wins >= 2 and (2 * wins >= days or net >= WORTHWHILE * theirs.running_bytes)
    if evidence.overlap < 0.5 and not usual:
        return no, (
            f"Coding will not help, because requests seldom overlap: {1 - evidence.overlap:.0%} of "
            f"the link's busy time serves one device alone. Use {name}, or try a longer --gather."
        )
    if not wins or saved <= 0:
        return no, (
            f"Coding will not help: requests overlap, but {name} does about as well or better. "
            "Caches or files may be too small, or too few files are asked for again."
        )
    if net <= 0:
        return no, (
            f"Coding will not help: against {name} it saves {format_size(saved)} by day, but its "
            f"nightly fills take {format_size(saved - net)} more. Try a --fill-budget."
        )
    if not usual:
        return Finding.CANNOT_TELL, (
            f"Cannot tell: coding lowers the peak on only {wins} of {count(days, 'day')}. "
            "A longer log would show whether such peaks come again."
        )
    peak = 1 - ours.daily_peaks.sum() / theirs.daily_peaks.sum()
    return Finding.HELPS, (
        f"Coding helps: against {name} it lowers the peak on {wins} of {count(days, 'day')}, by "
        f"{peak:.0%} over all, and sends {net / theirs.running_bytes:.0%} fewer bytes with the "
        "nightly fills counted."
    )
