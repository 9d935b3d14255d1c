"""`cachedaemon origin`. Each verb imports the server's libraries only once it runs."""

import json
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any

import click

from cachedaemon.cli.report import count, local_time, say, table
from cachedaemon.cli.stats_text import coordination_lines, device_table
from cachedaemon.coding.policy import Policy
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import ask, read_stats
from cachedaemon.host.printable import printable
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.client_options import json_option, state_option
from cachedaemon.host.settings.monitoring_options import WITH_STATUS_PAGE
from cachedaemon.host.settings.options import Setting, daemon_command, parsed_as
from cachedaemon.host.settings.patterns import PATTERN
from cachedaemon.host.storage.owner import as_owner_of
from cachedaemon.host.storage.state_folder import refuse_other_role, start_command
from cachedaemon_origin.demand.weights import HALF_LIFE, WEIGHT
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.upstreams import ALLOWED_HOST, UPSTREAM

_withdraw_option = click.option(
    "--withdraw", is_flag=True, help="Confirm a withdrawal of files that was held back."
)
_forget_option = click.option(
    "--forget-editions", is_flag=True, help="Drop all that is stored of earlier editions."
)


@click.group()
def origin() -> None:
    """Serve a catalog, and admit devices to it."""


def _check(settings: OriginSettings) -> None:
    from cachedaemon_origin.checks import check_start

    check_start(settings)


@daemon_command(
    "origin",
    OriginSettings,
    Setting(
        "catalog",
        kinds.LOCATION,
        "The folder, s3://BUCKET/PREFIX or URL to publish.",
        required=True,
        unless="upstream",
    ),
    Setting("listen", kinds.PUBLIC_ADDRESS, "Where to serve HTTPS.", required=True),
    Setting("url", kinds.text("URL"), "The address that invites name, if it is not --listen."),
    Setting("announce", kinds.many(kinds.ORIGIN), "Tell devices of this address, before a move."),
    Setting("behind_proxy", kinds.SWITCH, "Speak plain HTTP, to a proxy that serves --url."),
    Setting("certificate", kinds.FILE, "The proxy's certificate, for invites to pin."),
    Setting("publisher", kinds.text("KEY"), "Be an edge: serve what `origin publish` has signed."),
    Setting("source_cache", kinds.SIZE, "The most to keep on disk of a remote catalog."),
    Setting("store_size", kinds.SIZE, "The most to keep of compressed files and earlier editions."),
    Setting("poll", kinds.TIME, "How often to look for changes in a remote catalog."),
    Setting(
        "on_demand", kinds.SWITCH, "List nothing at the catalog's URL; fetch what is asked for."
    ),
    Setting("upstream", kinds.many(UPSTREAM), "Fetch this folder on demand, like debian=URL."),
    Setting("ignore_query", kinds.many(kinds.text("NAME")), "Drop this from queries, like utm_*."),
    Setting("allow_host", kinds.many(ALLOWED_HOST), "Follow redirects to this host too."),
    Setting("max_file_size", kinds.SIZE, "The largest file to fetch on demand."),
    Setting("multicast", kinds.GROUP, "Send packets to this multicast group."),
    Setting("interface", kinds.text("NAME"), "The network interface that multicast leaves by."),
    Setting("rate", kinds.RATE, "The most to put on a shared link, like 50Mbit, with headers."),
    Setting("fill_rate", kinds.RATE, "The same, for filling caches. Default: --rate."),
    Setting("gather", kinds.TIME, "On an idle link, the longest a request waits for others."),
    Setting("max_delay", kinds.TIME, "On a busy link, the longest a request waits its turn."),
    Setting("delivery", kinds.choice(Policy), "How to combine packets."),
    Setting("coordinate", kinds.COUNT, "Fill new caches to fit together, for a site of this many."),
    Setting("multicast_hops", kinds.COUNT, "The TTL of multicast; 1 keeps it on one segment."),
    Setting("settle", kinds.TIME, "How long a file must stay unchanged to be published."),
    Setting("include", kinds.many(PATTERN), "Publish only files that fit, like *.mp4 or films/."),
    Setting("exclude", kinds.many(PATTERN), "Never publish files that fit, like *.part or .git/."),
    Setting("weight", kinds.many(WEIGHT), "Cache files as if N times as popular, like news/=10."),
    Setting("half_life", HALF_LIFE, "How long it takes a request to count for half as much."),
    *WITH_STATUS_PAGE,
    check=_check,
)
def serve(settings: OriginSettings) -> AbstractAsyncContextManager[object]:
    """Run the origin."""
    from cachedaemon_origin.server import run_origin

    return run_origin(settings)


origin.add_command(serve)


@origin.command()
@click.option("--catalog", metavar="LOCATION", help="The folder or s3://BUCKET/PREFIX to publish.")
@click.option("--include", metavar="PATTERN", multiple=True, help="Publish only files that fit.")
@click.option("--exclude", metavar="PATTERN", multiple=True, help="Never publish files that fit.")
@click.option("--settle", metavar="TIME", help="How long a file must stay unchanged. Default: 2s.")
@click.option("--store-size", metavar="SIZE", help="The most to keep compressed. Default: 10GiB.")
@click.option("--force", is_flag=True, help="Hash and store anew, even if a disk seems missing.")
@_withdraw_option
@_forget_option
@click.option("--state", metavar="DIR", help="Where to keep the signing key and the hashes.")
@click.option("--config", envvar="CACHEDAEMON_CONFIG", metavar="FILE", help="An origin's settings.")
def publish(
    config: str | None, force: bool, withdraw: bool, forget_editions: bool, **flags: object
) -> None:
    """Hash, compress and sign a catalog for its edges.

    Prints the publisher's key, for `origin serve --publisher`. Exits with 3 if it skips files.
    """
    try:
        # Read as `serve` reads them, so one file does for both. Nothing listens here.
        file = Path(config).expanduser().absolute() if config else None
        settings = serve.gather(flags | {"listen": "127.0.0.1:1"}, file)
    except UserError as error:
        raise click.UsageError(str(error)) from error
    from cachedaemon_origin.edges import upload

    with as_owner_of(settings.state):
        outcome = upload.publish(settings, force, withdraw, forget_editions)
    for note in outcome.skipped:
        click.echo(printable(f"not published: {note}"), err=True)
    if outcome.unpacked:
        files = count(outcome.unpacked, "file")
        click.echo(f"No room to compress {files}; raise --store-size, or free some disk.", err=True)
    click.echo(f"The catalog has {count(len(outcome.manifest.entries), 'file')}.", err=True)
    click.echo(outcome.publisher.hex())
    if outcome.skipped:
        raise click.exceptions.Exit(3)


@origin.command()
@click.option(
    "--uses",
    default="1",
    metavar="N",
    callback=parsed_as(kinds.COUNT),
    help="How many devices and relays it admits. Default: 1.",
)
@click.option(
    "--expires",
    default="7d",
    metavar="TIME",
    callback=parsed_as(kinds.TIME),
    help="How long it is good for. Default: 7d.",
)
@state_option("origin")
def invite(state: Path, uses: int, expires: float) -> None:
    """Print an invite for a device or a relay."""
    if expires <= 0:
        raise click.UsageError("--expires: the invite would be of no use; give a longer time")
    click.echo(_administer(state, "create_invite", uses=uses, lifetime=expires))


@origin.command()
@json_option
@state_option("origin")
def invites(state: Path, as_json: bool) -> None:
    """List the invites that can still be used."""
    found = _administer(state, "open_invites")
    rows = [(each["id"], f"{each['uses']:,}", local_time(each["expires"])) for each in found]
    if as_json:
        click.echo(json.dumps(found))
    else:
        say(*table([("ID", "USES LEFT", "EXPIRES"), *rows], "<><") if rows else ["None is open."])


@origin.command("cancel-invite")
@click.argument("invite")
@state_option("origin")
def cancel_invite(state: Path, invite: str) -> None:
    """Cancel an invite, given itself or its id. Devices that used it stay."""
    say(f"Cancelled the invite {_administer(state, 'cancel_invite', invite=invite)}.")


@origin.command()
@click.argument("device")
@click.argument("name")
@state_option("origin")
def rename(state: Path, device: str, name: str) -> None:
    """Give a device or relay another name at this origin."""
    say(f"Renamed {_administer(state, 'rename', device=device, name=name)} to {name.strip()}.")


@origin.command()
@json_option
@state_option("origin")
def devices(state: Path, as_json: bool) -> None:
    """List the devices and relays that have enrolled."""
    refuse_other_role(state, "origin")
    stats = read_stats(state)
    enrolled = stats.get("devices")
    if enrolled is None:
        raise UserError(f"{state} holds no saved list of devices; start the origin, and try again")
    if as_json:
        click.echo(json.dumps(enrolled))
    elif enrolled:
        say(*device_table(enrolled))
        if lines := coordination_lines(stats):
            say("", *lines)
    else:
        say("No device has enrolled yet; admit one with `cachedaemon origin invite`.")


@origin.command()
@click.argument("device")
@state_option("origin")
def revoke(state: Path, device: str) -> None:
    """Cut off a device or relay, given its name or id."""
    say(f"Revoked {_administer(state, 'revoke', device=device)}.")


@origin.command()
@click.argument("device")
@state_option("origin")
def forget(state: Path, device: str) -> None:
    """Drop a device that has gone for good.

    Unlike `revoke`, this leaves its invite valid.
    """
    say(f"Forgot {_administer(state, 'forget', device=device)}.")


@origin.command("change-over")
@click.argument("devices", nargs=-1, metavar="[DEVICE]...")
@state_option("origin")
def change_over(state: Path, devices: tuple[str, ...]) -> None:
    """Have filled caches take part in --coordinate.

    Each device that is named, or else every one, changes over at its next fill.
    """
    asked = count(_administer(state, "change_over", devices=devices), "device")
    say(f"Asked {asked}. Under --coordinate, any that does not fit yet changes at its next fill.")


@origin.command()
@click.option("--force", is_flag=True, help="Hash every file again, even if a disk seems missing.")
@_withdraw_option
@_forget_option
@state_option("origin")
def rescan(state: Path, force: bool, withdraw: bool, forget_editions: bool) -> None:
    """Look for changes in the catalog now, and compress them."""
    # An origin of an earlier release, still running after an upgrade, knows neither of these.
    chosen = {"withdraw": withdraw, "forget_editions": forget_editions}
    confirmation = {name: True for name, is_given in chosen.items() if is_given}
    result = ask(state, "origin", "rescan", force=force, **confirmation)
    say(f"The catalog has {count(result['files'], 'file')}.")
    if held := result.get("held"):
        click.echo(printable(held), err=True)
        raise click.exceptions.Exit(3)


@origin.command()
@click.argument("file", type=click.Path(path_type=Path))
@state_option("origin", as_owner=False)
def backup(state: Path, file: Path) -> None:
    """Save the origin's keys and records in one file.

    Works while it runs. Keep the file secret. The settings and the catalog are not in it.
    """
    from cachedaemon_origin.backup import back_up

    back_up(state, file)
    say(f"Saved the keys and records of {state} in {file}. Keep that file secret.")


@origin.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--force", is_flag=True, help="Set aside the keys that are there.")
@state_option("origin", as_owner=False)
def restore(state: Path, file: Path, force: bool) -> None:
    """Bring a stopped or new origin back to a backup."""
    from cachedaemon_origin import backup

    if aside := backup.restore(file, state, force):
        say(f"Kept the earlier keys and records in {aside}.")
    say(
        f"Restored {state}. Start it with `{start_command(state, 'origin')}`.",
        "A device that enrolled after the backup needs a new invite. Repeat any later revocations.",
    )


def _administer(state: Path, action: str, **arguments: Any) -> Any:
    from cachedaemon_origin.access.invites import administer

    return administer(state, action, arguments)
