"""`cachedaemon fill`."""

from pathlib import Path

import click

from cachedaemon.cli.progress import progress_display
from cachedaemon.cli.report import level_percent, say
from cachedaemon.host.admin.client import ask
from cachedaemon.host.settings.client_options import state_option
from cachedaemon.host.units import format_size


@click.command()
@state_option("device")
def fill(state: Path) -> None:
    """Fill the cache now, whatever the hour.

    Returns once the cache is full. --fill-budget does not limit it, but what it
    fetches counts against that night's budget.
    """
    with progress_display("Filling") as show:
        result = ask(state, "device", "fill", show)
    say(
        f"Fetched {format_size(result['bytes'])}. The cache holds {format_size(result['cached'])}, "
        f"{level_percent(result['level'])} of the catalog."
    )
