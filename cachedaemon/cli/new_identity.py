"""`cachedaemon new-identity`."""

from pathlib import Path

import click

from cachedaemon.cli.report import say
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import ask
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.client_options import state_option
from cachedaemon.host.settings.options import parsed_as
from cachedaemon.host.storage.state_folder import is_claimed, refuse_other_role, role_of


@click.command("new-identity")
@click.option(
    "--invite",
    required=True,
    multiple=True,
    metavar="INVITE",
    envvar="CACHEDAEMON_INVITE",
    help="From `origin invite`, of each edge.",
)
@click.option(
    "--name",
    metavar="NAME",
    callback=parsed_as(kinds.NAME),
    help="What the origin calls it. Default: the host name.",
)
@state_option("device")
def new_identity(state: Path, invite: tuple[str, ...], name: str | None) -> None:
    """Give a cloned device an identity of its own.

    Its files stay, and its cache is filled anew. Works whether or not the device is running.
    """
    import asyncio
    import socket

    from cachedaemon.device.new_identity import enrol_anew
    from cachedaemon.protocol.invite import parse_invite

    refuse_other_role(state, "device")
    if role_of(state) is None:
        raise UserError(f"no device has kept its state in {state}; check --state")
    invites = list(map(parse_invite, invite))
    device = asyncio.run(enrol_anew(state, invites, name or socket.gethostname()))
    if is_claimed(state):
        ask(state, "device", "restart")
    say(f"This device is now {device}. Its files stay, and the next fill gives it a new cache.")
