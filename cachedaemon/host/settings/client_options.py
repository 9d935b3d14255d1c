"""How a verb that talks to a daemon finds it: from the same options that started the daemon."""

import functools
import os
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from cachedaemon.errors import UserError
from cachedaemon.host.printable import printable
from cachedaemon.host.settings.completion import completer
from cachedaemon.host.settings.text_file import read_toml
from cachedaemon.host.storage.owner import as_owner_of
from cachedaemon.host.storage.state_folder import find_states, refuse_hidden_service, unused_state

Verb = Callable[..., None]

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")


def state_option(*roles: str, as_owner: bool = True) -> Callable[[Verb], Verb]:
    """Give a verb `--state` and `--config`, and pass it the folder they lead to as `state`.

    A verb with an argument `role` has its daemon chosen by that.
    """

    def decorate(verb: Verb) -> Verb:
        @click.option(
            "--state",
            envvar="CACHEDAEMON_STATE",
            metavar="DIR",
            help="The daemon's state folder.",
            shell_complete=completer("DIR"),
        )
        @click.option(
            "--config",
            envvar="CACHEDAEMON_CONFIG",
            metavar="FILE",
            help="The daemon's settings.",
            shell_complete=completer("FILE"),
        )
        @functools.wraps(verb)
        def with_state(state: str | None, config: str | None, **arguments: Any) -> None:
            folder = _locate(state, config, (role,) if (role := arguments.get("role")) else roles)
            with as_owner_of(folder) if as_owner else nullcontext():
                verb(state=folder, **arguments)

        return with_state

    return decorate


def _locate(state: str | None, config: str | None, roles: tuple[str, ...]) -> Path:
    if state is not None:
        if not state.strip():
            raise click.UsageError("--state is empty; give a folder, or leave it out")
        return Path(os.path.expanduser(state))
    if config:
        path = Path(os.path.expanduser(config))
        try:
            table = read_keys(path)
        except UserError as error:
            raise click.UsageError(str(error)) from error
        if "state" in table:
            return path.parent / os.path.expanduser(str(table["state"]))
        roles = tuple(role for role in roles if role == role_configured(set(table))) or roles
    found = find_states(roles)
    if not found:
        refuse_hidden_service(roles)
    if len(found) > 1:
        note = f"using {found[0]}; give --state for {' or '.join(map(str, found[1:]))}"
        click.echo(printable(note), err=True)
    return found[0] if found else unused_state(roles[0])


def read_keys(config: Path) -> dict[str, Any]:
    return {key.lower().replace("_", "-"): value for key, value in read_toml(config).items()}


def role_configured(keys: set[str]) -> str | None:
    """Each role's file gives itself away by a setting that the role cannot do without."""
    if "catalog" in keys:
        return "origin"
    if keys & {"output", "cache-size"}:
        return "device"
    return "relay" if "listen" in keys else None
