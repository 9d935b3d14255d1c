"""Finding the daemons to examine, and the settings that each runs on."""

import os
import pwd
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import click

from cachedaemon.device.cli import run
from cachedaemon.errors import UserError
from cachedaemon.host import plugins
from cachedaemon.host.service.installation import Service
from cachedaemon.host.settings.client_options import read_keys, role_configured
from cachedaemon.host.settings.last_start import Launch, read_launch
from cachedaemon.host.settings.options import DaemonCommand
from cachedaemon.host.storage import state_folder
from cachedaemon.host.storage.owner import owner_of


class Lead(NamedTuple):
    """What is known of a daemon before its settings are read."""

    role: str
    state: Path | None
    config: Path | None


@dataclass(frozen=True)
class Patient:
    role: str
    state: Path
    settings: Any
    """The role's record. The core does not know a plugin's type for it."""
    stats: dict[str, Any]
    """Live or as last saved; empty if it has never run."""

    @property
    def running(self) -> bool:
        return bool(self.stats.get("running"))

    @property
    def service(self) -> Service | None:
        """The system service that it runs as, if it does."""
        service = Service(self.role, for_user=False)
        installed = (
            self.state == state_folder.SYSTEM_STATE / self.role and service.unit_in_force.is_file()
        )
        return service if installed else None

    @property
    def user(self) -> int | None:
        if self.service:
            with suppress(KeyError):
                return pwd.getpwnam(self.service.name).pw_uid
        return owner_of(self.state)

    def setting(self, field: str) -> Any:
        """None if it is not set, or if the role has no such setting."""
        return getattr(self.settings, field, None)


def find_leads(role: str | None, folder: Path | None, config: Path | None) -> list[Lead]:
    if folder or config:
        role = role or (state_folder.role_of(folder) if folder else None)
        role = role or (_role_of_config(config) if config else None)
        if role is None:
            raise UserError(
                f"cannot tell the role of {config or folder}; "
                "check the path, or name the role, like `cachedaemon doctor device`"
            )
        if folder:
            state_folder.refuse_other_role(folder, role)
        return [Lead(role, folder, config)]
    roles = (role,) if role else state_folder.ROLES
    if leads := [lead for each in roles for lead in _usual_leads(each)]:
        return leads
    state_folder.refuse_hidden_service(roles)
    raise UserError(
        f"no {role or 'daemon'} is installed or has run here; give --state or --config, "
        "or see `cachedaemon install --help`"
    )


def launch_of(lead: Lead) -> Launch:
    """A file that the user names is judged alone, without the flags of an earlier run."""
    if not lead.config and lead.state and (launch := read_launch(lead.state)):
        return launch
    return Launch({}, lead.config, Path())


def read_settings(lead: Lead, launch: Launch) -> Any:
    command = command_of(lead.role)
    words, folder = dict(launch.words), lead.state
    is_system = launch.config == Service(lead.role, for_user=False).config
    if not folder and is_system and launch.config and "state" not in read_keys(launch.config):
        folder = state_folder.SYSTEM_STATE / lead.role
    if folder:
        words["state"] = str(folder.absolute())
    return command.gather(words, launch.config, launch.folder)


def _usual_leads(role: str) -> list[Lead]:
    leads = []
    for for_user, folder in (
        (True, state_folder.default_state(role)),
        (False, state_folder.SYSTEM_STATE / role),
    ):
        config = Service(role, for_user).config
        if read_launch(folder):
            leads.append(Lead(role, folder, None))
        elif os.access(config, os.R_OK):
            leads.append(Lead(role, None, config))
        elif os.path.exists(config):
            raise UserError(f"the {role} here is a system service; use sudo")
    return leads


def _role_of_config(config: Path) -> str | None:
    named = config.stem if config.stem in state_folder.ROLES else None
    return named or role_configured(set(read_keys(config)))


def command_of(role: str) -> DaemonCommand:
    command = run if role == "device" else plugins.load_command(role)
    for each in command.commands.values() if isinstance(command, click.Group) else [command]:
        if isinstance(each, DaemonCommand):
            return each
    raise UserError(f"the plugin for the {role} is missing; reinstall cachedaemon")
