"""`cachedaemon verify`."""

from pathlib import Path

import click

from cachedaemon.cli.progress import progress_display
from cachedaemon.cli.report import count, say
from cachedaemon.host.admin.client import ask
from cachedaemon.host.settings.client_options import state_option
from cachedaemon.host.units import format_size


@click.command()
@state_option("device")
def verify(state: Path) -> None:
    """Check the cache, and drop what is damaged."""
    with progress_display("Checking") as show:
        result = ask(state, "device", "verify", show)
    finding = "Nothing is damaged."
    if result["damaged"]:
        finding = (
            f"Dropped the damaged parts of {count(result['damaged'], 'file')}; "
            "the next fill replaces them."
        )
    say(f"Checked {format_size(result['checked'])}. {finding}")
