"""`cachedaemon install`."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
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
@click.option(
    "--from",
    "source",
    metavar="DIR",
    callback=parsed_as(kinds.FOLDER),
    shell_complete=completer("DIR"),
    help="The --state of the daemon that it replaces, if that had one.",
)
def install(role: str, user: bool, root: Path, source: Path | None) -> None:
    """Install a device, origin or relay as a systemd service.

    Writes the unit, and settings unless there are some already. A daemon that has run in the
    foreground hands over its keys, cache and options. Starts nothing.
    """
    if user and role != "device":
        raise click.UsageError(f"only a device has a user unit; leave out --user for the {role}")
    service, program = Service(role, user), own_program()
    for_here = root == Path("/")
    if for_here and not user and (folder := out_of_reach(program)):
        raise UserError(
            f"a service could not run this installation, since {folder} is private; "
            "install the Debian package, or install under /opt with the system's Python"
        )
    if source and not for_here:
        raise click.UsageError("--from moves this machine's state; leave out --root")
    from cachedaemon.cli import takeover

    files, config = service.files(program), root / service.config.relative_to("/")
    earlier = takeover.earlier_state(service, source) if for_here else None
    has_config = os.path.lexists(config)
    table = takeover.earlier_settings(service, earlier) if earlier and not has_config else {}
    for path, text in files.items():
        if not (for_here and service.is_packaged(program)):
            _write(root / path.relative_to("/"), text, 0o644)
        elif path.exists():
            path.unlink()
            say(f"Removed {path}, since the package has its own")
    if has_config:
        say(f"Kept {config}")
    else:
        _write(config, takeover.with_settings(service.example(), table), 0o600)
    if earlier and earlier != service.state:
        with _usual_mask():
            takeover.move_state(earlier, service.state)
        say(f"Moved {earlier} to {service.state}")
    if table and role == "device" and "output" not in table:
        say("A system service cannot write to the old output folder, so the settings name another.")
    folders = [table[key] for key in takeover.WRITTEN if key in table]
    steps = _steps(service, bool(table) or (has_config and service.state.exists()), folders)
    say("", "Next:" if user else "Next, as root:", *(f"  {step}" for step in steps))


@contextmanager
def _usual_mask() -> Iterator[None]:
    """The service must get through new folders, whatever root's own mask is."""
    mask = os.umask(0o022)
    try:
        yield
    finally:
        os.umask(mask)


def _write(path: Path, text: str, mode: int) -> None:
    from cachedaemon.host.storage.durable import write_durably

    try:
        with _usual_mask():
            path.parent.mkdir(parents=True, exist_ok=True)
        write_durably(path, text.encode(), mode)
    except OSError as error:
        mend = "use sudo, or --user" if isinstance(error, PermissionError) else "check --root"
        raise UserError(f"cannot write {path}: {error.strerror}; {mend}") from error
    say(f"Wrote {path}")


def _steps(service: Service, is_set_up: bool, folders: list[str]) -> list[str]:
    needed = "the catalog" if service.role == "origin" else "the invite"
    edit = [f"editor {service.config}    # set {needed}"] * (not is_set_up)
    systemctl = "systemctl --user" if service.for_user else "systemctl"
    start = [f"{systemctl} daemon-reload", f"{systemctl} enable --now {service.name}"]
    check = f"cachedaemon doctor {service.role}"
    if service.for_user:
        return [*edit, *start, "loginctl enable-linger    # to run while you are logged out", check]
    prepare = f"systemd-sysusers && systemd-tmpfiles --create {service.name}.conf"
    give = [shlex.join(["chown", "-R", f"{service.name}:", folder]) for folder in folders]
    return [prepare, *give, *edit, *start, check]
