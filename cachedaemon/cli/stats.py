"""`cachedaemon stats`."""

import json
from pathlib import Path

import click

from cachedaemon.host.admin_client import read_stats
from cachedaemon.host.client_options import json_option, state_option
from cachedaemon.host.state import ROLES


@click.command()
@json_option
@state_option(*ROLES)
def stats(state: Path, as_json: bool) -> None:
    """Show what a device, origin or relay has done.

    Works whether or not it is running.
    """
    record = read_stats(state)
    if as_json:
        click.echo(json.dumps(record))
        return
    from cachedaemon.cli.report import say
    from cachedaemon.cli.stats_text import stats_lines

    say(*stats_lines(record))
