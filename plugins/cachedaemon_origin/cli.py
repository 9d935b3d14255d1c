"""`cachedaemon origin`. Each verb imports the server's libraries only once it runs."""

import json
from contextlib import AbstractAsyncContextManager
from pathlib import Path

import click

from cachedaemon.cli.report import count, say
from cachedaemon.cli.stats_text import coordination_lines, device_table
from cachedaemon.coding.policy import Policy
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import ask, read_stats, wait_if_starting
from cachedaemon.host.printable import printable
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.client_options import json_option, state_option
from cachedaemon.host.settings.monitoring_options import WITH_STATUS_PAGE
from cachedaemon.host.settings.options import Setting, daemon_command, parsed_as
from cachedaemon.host.settings.patterns import PATTERN
from cachedaemon.host.storage.owner import as_owner_of
from cachedaemon.host.storage.state_folder import refuse_other_role
from cachedaemon_origin.demand.weights import HALF_LIFE, WEIGHT
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.upstreams import ALLOWED_HOST, UPSTREAM


@click.group()
def origin() -> None:
    """Serve a catalog, and admit devices to it."""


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
    Setting("behind_proxy", kinds.SWITCH, "Speak plain HTTP, to a proxy that serves --url."),
    Setting("certificate", kinds.FILE, "The proxy's certificate, for invites to pin."),
    Setting("publisher", kinds.text("KEY"), "Be an edge: serve what `origin publish` has signed."),
    Setting("source_cache", kinds.SIZE, "The most to keep on disk of a remote catalog."),
    Setting("poll", kinds.TIME, "How often to look for changes in a remote catalog."),
    Setting(
        "on_demand", kinds.SWITCH, "List nothing at the catalog's URL; fetch what is asked for."
    ),
    Setting("upstream", kinds.many(UPSTREAM), "Fetch this folder on demand, like debian=URL."),
    Setting("allow_host", kinds.many(ALLOWED_HOST), "Follow redirects to this host too."),
    Setting("max_file_size", kinds.SIZE, "The largest file to fetch on demand."),
    Setting("multicast", kinds.GROUP, "Send packets to this multicast group."),
    Setting("interface", kinds.text("NAME"), "The network interface that multicast leaves by."),
    Setting("rate", kinds.RATE, "The most to put on a shared link, like 50Mbit, with headers."),
    Setting("fill_rate", kinds.RATE, "The same, for devices that fill together."),
    Setting("gather", kinds.TIME, "On an idle link, the longest a request waits for company."),
    Setting("max_delay", kinds.TIME, "On a busy link, the longest a request waits for a round."),
    Setting("delivery", kinds.choice(Policy), "How to code each round."),
    Setting("coordinate", kinds.COUNT, "Fill new caches to fit together, for a site of this many."),
    Setting("multicast_hops", kinds.COUNT, "The TTL of multicast; 1 keeps it on one segment."),
    Setting("settle", kinds.TIME, "How long a file must stay unchanged to be published."),
    Setting("include", kinds.many(PATTERN), "Publish only files that fit, like *.mp4 or films/."),
    Setting("exclude", kinds.many(PATTERN), "Never publish files that fit, like *.part or .git/."),
    Setting("weight", kinds.many(WEIGHT), "Cache files as if N times as popular, like news/=10."),
    Setting("half_life", HALF_LIFE, "How long it takes a request to count for half as much."),
    *WITH_STATUS_PAGE,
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
@click.option("--force", is_flag=True, help="Hash and store anew, even if a disk seems missing.")
@click.option("--state", metavar="DIR", help="Where to keep the signing key and the hashes.")
@click.option("--config", envvar="CACHEDAEMON_CONFIG", metavar="FILE", help="An origin's settings.")
def publish(config: str | None, force: bool, **flags: object) -> None:
    """Hash and sign a catalog for its edges.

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
        outcome = upload.publish(settings, force)
    for note in outcome.skipped:
        click.echo(printable(f"not published: {note}"), err=True)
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
    refuse_other_role(state, "origin")
    wait_if_starting(state)
    from cachedaemon_origin.access.invites import create_invite

    click.echo(create_invite(state, uses, expires))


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
    refuse_other_role(state, "origin")
    from cachedaemon_origin.access import invites

    say(f"Revoked {invites.revoke(state, device)}.")


@origin.command()
@click.argument("device")
@state_option("origin")
def forget(state: Path, device: str) -> None:
    """Drop a device that has gone for good.

    Unlike `revoke`, this leaves its invite valid.
    """
    from cachedaemon_origin.access import invites

    say(f"Forgot {invites.forget(state, device)}.")


@origin.command("change-over")
@click.argument("devices", nargs=-1, metavar="[DEVICE]...")
@state_option("origin")
def change_over(state: Path, devices: tuple[str, ...]) -> None:
    """Have filled caches take part in --coordinate.

    Each device that is named, or else every one, changes over at its next fill.
    """
    from cachedaemon_origin.access import invites

    asked = count(invites.change_over(state, devices), "device")
    say(f"Asked {asked}. Under --coordinate, any that does not fit yet changes at its next fill.")


@origin.command()
@click.option("--force", is_flag=True, help="Hash every file again, even if a disk seems missing.")
@state_option("origin")
def rescan(state: Path, force: bool) -> None:
    """Look for changes in the catalog now."""
    result = ask(state, "origin", "rescan", force=force)
    say(f"The catalog has {count(result['files'], 'file')}.")
