"""A daemon's settings, each declared once.

The field `cache_size` of a settings record is the flag `--cache-size`, the variable
`CACHEDAEMON_CACHE_SIZE` and the key `cache-size` in the `--config` file, in that order of
precedence. One parser reads all three, and the record holds the default. A relative path in the
file starts at the file's folder. A variable separates repeated values with semicolons.
"""

import dataclasses
import difflib
import os
import re
import signal
import sys
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple

import click

from cachedaemon.errors import UserError
from cachedaemon.host.printable import printable
from cachedaemon.host.redaction import without_secrets
from cachedaemon.host.settings.completion import completer
from cachedaemon.host.settings.last_start import Launch, save_launch
from cachedaemon.host.settings.option_kinds import FILE, FOLDER, INVITE, SWITCH, Kind
from cachedaemon.host.settings.ports import refuse_taken_ports
from cachedaemon.host.settings.text_file import read_toml
from cachedaemon.host.storage.state_folder import default_state, is_claimed, refuse_unusable

Daemon = Callable[[Any], AbstractAsyncContextManager[object]]
Check = Callable[[Any], None]
"""Raises `UserError` for settings that the daemon refuses to start on. It changes nothing."""


class Setting(NamedTuple):
    field: str
    kind: Kind
    help: str
    required: bool = False
    """Needed on the command line, although the record has a default for it."""
    unless: str = ""
    """A field that makes it needless after all."""

    @property
    def key(self) -> str:
        return self.field.replace("_", "-")

    @property
    def variable(self) -> str:
        return f"CACHEDAEMON_{self.field.upper()}"


_STATE = Setting("state", FOLDER, "Where to keep state. Default: systemd's or the XDG folder.")


class DaemonCommand(click.Command):
    """A verb that gathers a settings record and runs a daemon on it until told to stop."""

    def __init__(
        self,
        role: str,
        record: type,
        settings: Sequence[Setting],
        daemon: Daemon,
        check: Check | None = None,
    ):
        self.role = role
        self._check = check
        self.record = record
        self.daemon = daemon
        self.settings = (*settings, _STATE)
        self._defaults = {field.name: _default(field) for field in dataclasses.fields(record)}
        config = click.Option(
            ["--config"],
            envvar="CACHEDAEMON_CONFIG",
            metavar="FILE",
            help="Settings in TOML.",
            shell_complete=completer(FILE.metavar),
        )
        only_check = click.Option(
            ["--check"], is_flag=True, help="Show the settings as read, check them, and exit."
        )
        super().__init__(
            daemon.__name__,
            callback=self._run,
            params=[*map(self._option, self.settings), config, only_check],
            help=daemon.__doc__,
            epilog="Each option is also a key in the --config file and a CACHEDAEMON_* variable. "
            "An option beats a variable, and a variable beats the file.",
        )

    def gather(self, flags: Mapping[str, Any], config: Path | None, folder: Path = Path()) -> Any:
        """The settings record that the flags, the environment and the file describe.

        Relative paths in the first two start at `folder`.
        """
        table = self._read_config(config) if config else {}
        values: dict[str, Any] = {}
        for setting in self.settings:
            if (flag := flags.get(setting.field)) not in (None, ()):
                value = _parse(setting, flag, f"--{setting.key}", folder)
            elif variable := os.environ.get(setting.variable, "").strip():
                value = _parse(setting, _split(setting, variable), setting.variable, folder)
            elif config and setting.field in table:
                source = f"{setting.key} in {config}"
                value = _parse(setting, table[setting.field], source, config.parent)
            elif setting is _STATE:
                value = default_state(self.role)
            else:
                continue
            values[setting.field] = value
        missing = [
            s
            for s in self.settings
            if self._is_required(s) and values.keys().isdisjoint((s.field, s.unless))
        ]
        if missing:
            wanted = " and ".join(f"--{s.key} {s.kind.metavar}" for s in missing)
            raise UserError(f"missing {wanted}; add to the command, or to the --config file")
        return self.record(**values)

    def check(self, settings: Any) -> None:
        """Refuses what the daemon would, as far as that shows without taking a port."""
        refuse_unusable(settings.state, self.role)
        if self._check:
            self._check(settings)

    def _run(self, config: str | None, check: bool, **flags: Any) -> None:
        file = Path(os.path.expanduser(config)).absolute() if config else None
        try:
            settings = self.gather(flags, file)
        except UserError as error:
            raise click.UsageError(str(error)) from error
        if check:
            click.echo("\n".join(printable(_show(setting, settings)) for setting in self.settings))
            self.check(settings)
            if not is_claimed(settings.state):
                refuse_taken_ports(settings)
            return
        # Importing a daemon takes long enough for a stop to arrive in the middle.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: sys.exit(0))
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        from cachedaemon.host.service.process import run_service

        def reread() -> Any:
            fresh = self.gather(flags, file)
            if fresh.state != settings.state:
                raise UserError("a reload cannot move the state folder; restart instead")
            return fresh

        @asynccontextmanager
        async def daemon(current: Any) -> AsyncIterator[None]:
            async with self.daemon(current):
                save_launch(current.state, self._launch(flags, file))
                yield

        run_service(daemon, settings, reread)

    def _launch(self, flags: Mapping[str, Any], config: Path | None) -> Launch:
        words: dict[str, Any] = {}
        for setting in self.settings:
            if setting.kind.metavar == INVITE.metavar:
                continue
            if (flag := flags.get(setting.field)) not in (None, ()):
                words[setting.field] = flag
            elif variable := os.environ.get(setting.variable, "").strip():
                words[setting.field] = _split(setting, variable)
        return Launch(words, config, Path(os.path.realpath("/proc/self/cwd")))

    def _is_required(self, setting: Setting) -> bool:
        no_default = self._defaults[setting.field] is dataclasses.MISSING
        return setting is not _STATE and (setting.required or no_default)

    def _option(self, setting: Setting) -> click.Option:
        kind, default, text = setting.kind, self._defaults[setting.field], setting.help
        if self._is_required(setting):
            text += f" Required without --{setting.unless}." if setting.unless else " Required."
        elif default not in (None, (), dataclasses.MISSING):
            text += f" Default: {kind.show(default)}."
        if kind is SWITCH:
            return click.Option([f"--{setting.key}/--no-{setting.key}"], default=None, help=text)
        if kind.combine:
            text += " Can be repeated."
        return click.Option(
            [f"--{setting.key}"],
            metavar=kind.metavar,
            multiple=bool(kind.combine),
            help=text,
            shell_complete=completer(kind.metavar),
        )

    def _read_config(self, config: Path) -> dict[str, Any]:
        keys = [setting.key for setting in self.settings]
        table: dict[str, Any] = {}
        for written, value in read_toml(config).items():
            key = written.lower().replace("_", "-")
            if key not in keys:
                nearest = difflib.get_close_matches(key, keys, n=1, cutoff=0)[0]
                mend = f"did you mean {nearest!r}?"
                if isinstance(value, dict):
                    mend = f"remove the line [{written}], since settings need no section"
                raise UserError(f"{config}: the {self.role} has no setting {written!r}; {mend}")
            if key.replace("-", "_") in table:
                raise UserError(f"{config} sets {key} twice; remove one")
            table[key.replace("-", "_")] = value
        return table


def daemon_command(
    role: str, record: type, *settings: Setting, check: Check | None = None
) -> Callable[[Daemon], DaemonCommand]:
    """Make a verb of a function that takes a settings record and returns the daemon's context."""
    return lambda daemon: DaemonCommand(role, record, settings, daemon, check)


def parsed_as(kind: Kind) -> Callable[[click.Context, click.Parameter, str | None], Any]:
    """A click callback, for an option of one verb that is no setting."""

    def callback(context: click.Context, option: click.Parameter, word: str | None) -> Any:
        try:
            return None if word is None else kind.parse(word)
        except UserError as error:
            raise click.UsageError(f"{option.opts[0]}: {error}") from error

    return callback


def _show(setting: Setting, record: object) -> str:
    value = getattr(record, setting.field)
    if value in (None, (), ""):
        return f"{setting.key}: not set"
    secret = setting.kind.metavar == INVITE.metavar
    shown = "; ".join(map(without_secrets, setting.kind.show(value).split("; ")))
    return f"{setting.key}: {'set' if secret else shown}"


def _default(field: "dataclasses.Field[Any]") -> Any:
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def _split(setting: Setting, variable: str) -> str | list[str]:
    if not setting.kind.combine:
        return variable
    return [word for word in re.split(r"[;\n]", variable) if word.strip()]


def _parse(setting: Setting, given: object, source: str, folder: Path) -> Any:
    kind = setting.kind
    words = given if kind.combine and isinstance(given, list | tuple) else [given]
    if not all(isinstance(word, str | int | float) for word in words):
        raise UserError(f"{source}: this is no single value; write one, in quotes")
    try:
        values = [kind.parse(str(word)) for word in words]
    except UserError as error:
        raise UserError(f"{source}: {error}") from error
    values = [(folder / value).absolute() if isinstance(value, Path) else value for value in values]
    return kind.combine(values) if kind.combine else values[0]
