"""The executable. It loads only the verb that was asked for, and words every failure as a line."""

import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

import click

from cachedaemon.errors import SettingsError, UserError
from cachedaemon.host import plugins
from cachedaemon.host.failures import debugging, describe
from cachedaemon.host.printable import printable

VERBS = (
    "run",
    "fill",
    "get",
    "ls",
    "rm",
    "transfers",
    "pause",
    "resume",
    "cancel",
    "verify",
    "stats",
    "doctor",
    "new-identity",
    "install",
    "completion",
    "demo",
)
"""Each is a command of that name, in the module of that name unless it is listed next."""
_MODULES = {"run": "device.cli"} | dict.fromkeys(("pause", "resume", "cancel"), "cli.transfers")

_MEANT = {
    "device": "run",
    "sync": "run --sync PATTERN",
    "gateway": "run --gateway PORT",
    "list": "ls",
    "help": "--help",
    "version": "--version",
}
"""Words that people try as verbs, and what does the job."""


class _Verbs(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*VERBS, *sorted(plugins.command_names() - set(VERBS))]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in VERBS:
            return plugins.load_command(cmd_name)
        name = cmd_name.replace("-", "_")
        module = "cachedaemon." + _MODULES.get(name, f"cli.{name}")
        command: click.Command = getattr(import_module(module), name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if not ctx.resilient_parsing and self.get_command(ctx, args[0]) is None:
            meant = self._guess(ctx, args[0])
            mend = f"did you mean {meant!r}?" if meant else "see `cachedaemon --help`"
            raise click.UsageError(f"there is no command {args[0]!r}; {mend}")
        return super().resolve_command(ctx, args)

    def _guess(self, ctx: click.Context, word: str) -> str | None:
        from difflib import get_close_matches

        meanings = {name: name for name in self.list_commands(ctx)}
        for name in plugins.command_names():
            with suppress(UserError):  # A broken plugin has nothing to do with this mistake.
                if isinstance(group := plugins.load_command(name), click.Group):
                    meanings = {verb: f"{name} {verb}" for verb in group.commands} | meanings
        meanings = _MEANT | meanings
        close = get_close_matches(word, meanings, n=1)
        return meanings[close[0]] if close else None


@click.group(
    cls=_Verbs,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done, 1 failed, 2 wrong usage, 3 done in part.",
)
@click.version_option(package_name="cachedaemon", message="%(prog)s %(version)s")
def cachedaemon() -> None:
    """File sync and CDN caching for many devices behind one narrow link, by coded caching."""


def main(arguments: Sequence[str] | None = None) -> int:
    # NumPy's BLAS would start a thread for each core, and we use none of them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(cachedaemon.main(arguments, "cachedaemon", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        return _fail(_describe_usage(error), 2)
    except click.ClickException as error:
        return _fail(error.format_message(), 1)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted", 1)
    except Exception as error:
        if debugging() and not isinstance(error, UserError):
            raise
        return _fail(describe(error), 2 if isinstance(error, SettingsError) else 1)


def _describe_usage(error: click.UsageError) -> str:
    # Click lists the choices of a missing argument on lines of their own.
    line = error.format_message().replace("\n\t", " ")
    at_top = error.ctx is not None and error.ctx.parent is None
    if at_top and getattr(error, "option_name", None) in ("--state", "--config"):
        return f"{line.partition('.')[0]} here; put it after the command"
    if "; " in line or line.endswith(("?", "?)")):
        return line
    command = error.ctx.command_path if error.ctx else "cachedaemon"
    return f"{line.rstrip('.')}; see `{command} --help`"


def _fail(line: str, status: int) -> int:
    with suppress(OSError):
        click.echo(f"cachedaemon: {printable(line)}", err=True)
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError:
        # Python would try again as it exits, and complain at length.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status
