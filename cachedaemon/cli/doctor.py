"""`cachedaemon doctor`."""

import json
from pathlib import Path

import click

from cachedaemon.cli.report import say
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.client_options import json_option
from cachedaemon.host.settings.completion import completer
from cachedaemon.host.settings.options import parsed_as
from cachedaemon.host.storage.state_folder import ROLES


@click.command()
@click.argument("role", type=click.Choice(ROLES), required=False, metavar="[ROLE]")
@json_option
@click.option(
    "--state",
    envvar="CACHEDAEMON_STATE",
    metavar="DIR",
    callback=parsed_as(kinds.FOLDER),
    shell_complete=completer("DIR"),
    help="The daemon's state folder.",
)
@click.option(
    "--config",
    envvar="CACHEDAEMON_CONFIG",
    metavar="FILE",
    callback=parsed_as(kinds.FILE),
    shell_complete=completer("FILE"),
    help="The daemon's settings.",
)
def doctor(role: str | None, as_json: bool, state: Path | None, config: Path | None) -> None:
    """Check a device, origin or relay, and say what to fix.

    Works whether or not it is running, and changes nothing. With no arguments it checks every
    daemon in the usual places. Exits with 1 if a check fails.
    """
    from cachedaemon.doctor.examination import examine
    from cachedaemon.doctor.patient import find_leads

    records = []
    for lead in find_leads(role, state, config and config.absolute()):
        if not as_json:
            say(lead.role)
        for finding in examine(lead):
            records.append({"role": lead.role, **finding._asdict()})
            if not as_json:
                say(f"  {finding.verdict:8} {finding.check:10} {finding.text}")
                if finding.mend:
                    say(f"{'':22}fix: {finding.mend}")
    if as_json:
        click.echo(json.dumps(records))
    if any(record["verdict"] == "failed" for record in records):
        raise click.exceptions.Exit(1)
