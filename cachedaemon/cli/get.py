"""`cachedaemon get`."""

from pathlib import Path

import click

from cachedaemon.cli.progress import progress_display
from cachedaemon.cli.report import count, finish, say
from cachedaemon.host.admin.client import ask
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.client_options import state_option
from cachedaemon.host.settings.options import parsed_as
from cachedaemon.host.units import format_size


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
@click.option(
    "--wait",
    default="45s",
    metavar="TIME",
    callback=parsed_as(kinds.TIME),
    help="How long to wait for an origin that is away. Default: 45s.",
)
@state_option("device")
def get(state: Path, paths: tuple[str, ...], wait: float) -> None:
    """Get files or folders of the catalog.

    Returns once they are whole under the output folder. Put -- before a path that starts with a
    dash.
    """
    with progress_display("Getting") as show:
        result = ask(state, "device", "get", show, paths=paths, wait=wait)
    if result["files"] or not result["problems"]:
        say(f"Got {count(result['files'], 'file')}, {format_size(result['bytes'])}.")
    finish(result["problems"], something_done=result["files"] > 0)
