"""The verbs that plugins add. The core knows them only by their entry points."""

import click

from cachedaemon.errors import UserError

GROUP = "cachedaemon.commands"


def command_names() -> set[str]:
    from importlib.metadata import entry_points

    return entry_points(group=GROUP).names


def load_command(name: str) -> click.Command | None:
    from importlib.metadata import entry_points

    for entry in entry_points(group=GROUP, name=name):
        try:
            command = entry.load()
        except (ImportError, AttributeError) as error:
            raise UserError(
                f"the plugin for {name} does not load: {error}; reinstall it"
            ) from error
        if not isinstance(command, click.Command):
            raise UserError(f"the plugin for {name} offers no command; reinstall it")
        return command
    return None
