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
@click.option("--background", is_flag=True, help="Return at once; the daemon sees it through.")
@state_option("device")
def get(state: Path, paths: tuple[str, ...], wait: float, background: bool) -> None:
    """Get files or folders of the catalog.

    Returns once they are whole under the output folder. Put -- before a path that starts with a
    dash.
    """
    if background:
        result = ask(state, "device", "get_later", paths=paths)
        if number := result["number"]:
            say(f"Started download {number}; follow it with `cachedaemon transfers`.")
        return finish(result["problems"], something_done=bool(number))
    with progress_display("Getting") as show:
        result = ask(state, "device", "get", show, paths=paths, wait=wait)
    folders = result.get("folders", 0)
    if result["files"] or folders or not result["problems"]:
        further = f", and {count(folders, 'empty folder')}" if folders else ""
        say(f"Got {count(result['files'], 'file')}, {format_size(result['bytes'])}{further}.")
    if result["files"] and "place" in result:
        say(f"Saved {'as' if result['files'] == 1 else 'in'} {result['place']}")
    return finish(result["problems"], something_done=result["files"] + folders > 0)
