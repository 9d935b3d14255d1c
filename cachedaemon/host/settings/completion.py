"""What the shell offers for an option's value."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

Completer = Callable[[click.Context, click.Parameter, str], "list[CompletionItem]"]


def completer(metavar: str) -> Completer:
    """Goes by how the help names the value: DIR, FILE, or choices such as `xor|linear`."""

    def complete(
        context: click.Context, option: click.Parameter, typed: str
    ) -> "list[CompletionItem]":
        from click.shell_completion import CompletionItem

        if metavar in ("DIR", "FILE"):
            return [CompletionItem(typed, type=metavar.lower())]
        choices = metavar.split("|") if "|" in metavar else []
        return [CompletionItem(choice) for choice in choices if choice.startswith(typed)]

    return complete
