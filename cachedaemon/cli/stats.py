"""`cachedaemon stats`."""

import json
from pathlib import Path

import click

from cachedaemon.host.admin.client import ask, read_stats
from cachedaemon.host.admin.owner_link import owner_link
from cachedaemon.host.settings.client_options import json_option, state_option
from cachedaemon.host.storage.state_folder import ROLES, is_shared, refuse_other_role


@click.command()
@click.argument("role", type=click.Choice(ROLES), required=False, metavar="[ROLE]")
@click.option("--all", "in_full", is_flag=True, help="Show everything, not only one screen.")
@json_option
@click.option("--watch", is_flag=True, help="Refresh every second, until Ctrl-C.")
@state_option(*ROLES)
def stats(state: Path, role: str | None, in_full: bool, as_json: bool, watch: bool) -> None:
    """Show what a device, origin or relay has done.

    Works whether or not it is running.
    """
    if role:
        refuse_other_role(state, role)
    if watch:
        from cachedaemon.cli.stats_watch import watch_stats

        watch_stats(state, as_json, in_full)
        return
    record = read_stats(state)
    if as_json:
        click.echo(json.dumps(record))
        return
    from cachedaemon.cli.report import say
    from cachedaemon.cli.stats_summary import summary_lines
    from cachedaemon.cli.stats_text import stats_lines

    lines = stats_lines(record) if in_full else summary_lines(record)
    if record["running"] and (url := record.get("status_page")):
        shared = is_shared(state)
        link = (
            ask(state, record["role"], "page_link", url=url) if shared else owner_link(url, state)
        )
        lines += ["", f"Status page: {link}"]
    say(*lines)
