"""Whether a web server that is given as `--catalog`, beside an `--upstream`, is fetched on demand.

In release 0.2.0 `--upstream` implied `--on-demand`. Now the catalog is listed, unless this origin
has been fetching it on demand, or it has never been listed and cannot be.
"""

import logging
from contextlib import closing
from dataclasses import replace

from cachedaemon.host.admin.wire import read_snapshot
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.remote.web import refuses_listing
from cachedaemon_origin.settings import OriginSettings

log = logging.getLogger(__name__)

_NOTE, _LISTED, _FETCHED, _ABSENT = "catalog", "listed", "fetched", "absent"


def with_implied(settings: OriginSettings) -> OriginSettings:
    """Blocks. It notes the outcome for the next start."""
    if settings.publisher:
        return settings
    is_in_doubt = settings.upstream and settings.is_web and not settings.on_demand
    with closing(Ledger(settings.state / "catalog.db")) as ledger:
        before = ledger.note(_NOTE) or _by_last_stats(settings)
        if is_in_doubt and before != _LISTED and (before == _FETCHED or refuses_listing(settings)):
            log.warning("--catalog is fetched on demand too; add --on-demand to say so")
            settings = replace(settings, on_demand=True)
        now = _FETCHED if settings.on_demand else _LISTED
        ledger.set_note(_NOTE, now if settings.catalog else _ABSENT)
    return settings


def _by_last_stats(settings: OriginSettings) -> str:
    """For a state that a release has left."""
    stats = read_snapshot(settings.state) or {}
    if stats.get("on_demand"):
        return _FETCHED
    return _LISTED if stats.get("catalog_files") else _ABSENT
