"""`cachedaemon rm`."""

from pathlib import Path

import click

from cachedaemon.cli.report import count, finish, say
from cachedaemon.host.admin.client import ask
from cachedaemon.host.settings.client_options import state_option
from cachedaemon.host.units import format_size


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
@state_option("device")
def rm(state: Path, paths: tuple[str, ...]) -> None:
    """Remove delivered files or folders from this device.

    Files that you made or edited stay, and so do synced ones and the cache.
    """
    if not all(paths):
        raise click.UsageError("a path is empty; to remove everything, give /")
    result = ask(state, "device", "rm", paths=paths)
    if result["files"]:
        say(f"Removed {count(result['files'], 'file')}, freeing {format_size(result['bytes'])}.")
    finish(result["problems"], something_done=result["files"] > 0)
