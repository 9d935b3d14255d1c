"""`cachedaemon install`."""

import os
from pathlib import Path

import click

from cachedaemon.cli.report import say
from cachedaemon.errors import UserError
from cachedaemon.host.service.installation import Service, out_of_reach, own_program
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.completion import completer
from cachedaemon.host.settings.options import parsed_as
from cachedaemon.host.storage.state_folder import ROLES


@click.command()
@click.argument("role", type=click.Choice(ROLES), metavar="ROLE")
@click.option("--user", is_flag=True, help="Run a device as you, and not as a system service.")
@click.option(
    "--root",
    default="/",
    metavar="DIR",
    callback=parsed_as(kinds.FOLDER),
    shell_complete=completer("DIR"),
    help="Write below this folder, for an image or a package.",
)
def install(role: str, user: bool, root: Path) -> None:
    """Install a device, origin or relay as a systemd service.

    Writes the unit, and example settings unless there are settings already. Starts nothing.
    """
    if user and role != "device":
        raise click.UsageError(f"only a device has a user unit; leave out --user for the {role}")
    service, program = Service(role, user), own_program()
    for path, text in service.files(program).items():
        _write(root / path.relative_to("/"), text, 0o644)
    config = root / service.config.relative_to("/")
    if os.path.lexists(config):
        say(f"Kept {config}")
    else:
        _write(config, service.example(), 0o600)
    say("", "Next:" if user else "Next, as root:", *(f"  {step}" for step in _steps(service)))
    if not user and (folder := out_of_reach(program)):
        say(
            "",
            f"Warning: the service cannot reach this installation, since {folder} is private.",
            "Install cachedaemon under /opt with the system's Python, and run this from there.",
        )


def _write(path: Path, text: str, mode: int) -> None:
    from cachedaemon.host.storage.durable import write_durably

    # The service must get through the new folders, whatever root's own mask is.
    mask = os.umask(0o022)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_durably(path, text.encode(), mode)
    except OSError as error:
        mend = "use sudo, or --user" if isinstance(error, PermissionError) else "check --root"
        raise UserError(f"cannot write {path}: {error.strerror}; {mend}") from error
    finally:
        os.umask(mask)
    say(f"Wrote {path}")


def _steps(service: Service) -> list[str]:
    needed = "the catalog" if service.role == "origin" else "the invite"
    edit = f"editor {service.config}    # set {needed}"
    systemctl = "systemctl --user" if service.for_user else "systemctl"
    start = [f"{systemctl} daemon-reload", f"{systemctl} enable --now {service.name}"]
    check = f"cachedaemon doctor {service.role}"
    if service.for_user:
        return [edit, *start, "loginctl enable-linger    # to run while you are logged out", check]
    prepare = f"systemd-sysusers && systemd-tmpfiles --create {service.name}.conf"
    return [prepare, edit, *start, check]
