"""`cachedaemon transfers`, and `pause`, `resume` and `cancel`."""

import json
from pathlib import Path

import click

from cachedaemon.cli.report import count, say
from cachedaemon.cli.stats_text import transfer_table
from cachedaemon.host.admin.client import ask
from cachedaemon.host.settings.client_options import json_option, state_option

_names = click.argument("names", nargs=-1, metavar="[ID|PATH]...")


@click.command()
@json_option
@state_option("device")
def transfers(state: Path, as_json: bool) -> None:
    """List downloads and filling, and what has just ended."""
    stats = ask(state, "device", "stats")
    if as_json:
        keys = ("downloads", "sync", "transfers", "cache", "awaiting_packs")
        click.echo(json.dumps({key: stats[key] for key in keys if key in stats}))
    else:
        say(*transfer_table(stats) or ["Nothing is on its way."])


@click.command()
@_names
@state_option("device")
def pause(state: Path, names: tuple[str, ...]) -> None:
    """Pause downloads, `sync` or `fill`; by default all of them.

    A pause lasts until `resume`, even over a restart. The gateway is never paused.
    """
    _steer(state, "paused", "Paused", names)


@click.command()
@_names
@state_option("device")
def resume(state: Path, names: tuple[str, ...]) -> None:
    """Resume downloads, `sync` or `fill`; by default all of them."""
    _steer(state, "running", "Resumed", names)


@click.command()
@_names
@click.option("--all", "everything", is_flag=True, help="Cancel every download.")
@state_option("device")
def cancel(state: Path, names: tuple[str, ...], everything: bool) -> None:
    """Cancel downloads. A later `get` goes on from where they were."""
    if bool(names) == everything:
        raise click.UsageError("name downloads from `cachedaemon transfers`, or else give --all")
    _steer(state, "cancelled", "Cancelled", names)


def _steer(folder: Path, state: str, done: str, names: tuple[str, ...]) -> None:
    result = ask(folder, "device", "steer", state=state, names=names)
    parts = [count(result["downloads"], "download")]
    parts += [word for key, word in (("fill", "filling"), ("sync", "syncing")) if result.get(key)]
    *first, last = parts
    say(f"{done} {', '.join(first)} and {last}." if first else f"{done} {last}.")
