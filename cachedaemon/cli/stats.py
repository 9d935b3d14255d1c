"""`cachedaemon stats`."""

import json
from pathlib import Path

import click

from cachedaemon.host.admin.client import read_stats
from cachedaemon.host.settings.client_options import json_option, state_option
from cachedaemon.host.storage.state_folder import ROLES


@click.command()
@json_option
@click.option("--watch", is_flag=True, help="Refresh every second, until Ctrl-C.")
@state_option(*ROLES)
def stats(state: Path, as_json: bool, watch: bool) -> None:
    """Show what a device, origin or relay has done.

    Works whether or not it is running.
    """
    if watch:
        from cachedaemon.cli.stats_watch import watch_stats

        watch_stats(state, as_json)
        return
    record = read_stats(state)
    if as_json:
        click.echo(json.dumps(record))
        return
    from cachedaemon.cli.report import say
    from cachedaemon.cli.stats_text import stats_lines
    from cachedaemon.status.owner_link import owner_link

    lines = stats_lines(record)
    if record["running"] and (url := record.get("status_page")):
        lines += ["", f"Status page: {owner_link(url, state)}"]
    say(*lines)
