"""A role as a systemd service: where its files go, and what they hold."""

import os
import re
import stat
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

from cachedaemon.errors import UserError
from cachedaemon.host.storage import state_folder

PACKAGED_UNITS = Path("/lib/systemd/system")
_PACKAGED_PROGRAM = "/usr/bin/cachedaemon"

_PACKAGE = Path(__file__).parents[2]
# As the shipped files have them.
_PROGRAM = "/usr/local/bin/cachedaemon"
_SYSTEM_OUTPUT = "/srv/cachedaemon/files"
# `PrivateTmp` hides these from a system service.
TEMPORARY_FOLDERS = ("/tmp", "/var/tmp")


class Service(NamedTuple):
    role: str
    for_user: bool

    @property
    def name(self) -> str:
        """Of the unit, and of a system service's user."""
        return f"cachedaemon-{self.role}"

    @property
    def config(self) -> Path:
        return self._base / "cachedaemon" / f"{self.role}.toml"

    @property
    def unit(self) -> Path:
        manager = "user" if self.for_user else "system"
        return self._base / "systemd" / manager / f"{self.name}.service"

    @property
    def state(self) -> Path:
        own = state_folder.default_state(self.role)
        return own if self.for_user else state_folder.SYSTEM_STATE / self.role

    @property
    def unit_in_force(self) -> Path:
        return self.unit if self.unit.exists() else PACKAGED_UNITS / self.unit.name

    def is_packaged(self, program: list[str]) -> bool:
        """Whether a package has brought all that `files` would give."""
        is_theirs = os.path.realpath(program[0]) == _PACKAGED_PROGRAM
        return is_theirs and not self.for_user and (PACKAGED_UNITS / self.unit.name).exists()

    def files(self, program: list[str]) -> dict[Path, str]:
        """All that systemd reads, by where it goes."""
        folder = "systemd/user" if self.for_user else "systemd"
        unit = _shipped(f"{folder}/{self.name}.service")
        files = {self.unit: unit.replace(_PROGRAM, " ".join(map(_quoted, program)))}
        for kind in () if self.for_user else ("sysusers", "tmpfiles"):
            path = self._base / f"{kind}.d" / f"{self.name}.conf"
            files[path] = _shipped(f"systemd/{self.name}.{kind}")
        return files

    def example(self) -> str:
        text = _shipped(f"config/{self.role}.toml")
        return text.replace(_SYSTEM_OUTPUT, "~/cachedaemon") if self.for_user else text

    def writable_paths(self) -> list[Path]:
        """What the installed unit and its drop-ins open in the sandbox, besides the state."""
        paths: list[Path] = []
        for file in (self.unit_in_force, *sorted(Path(f"{self.unit}.d").glob("*.conf"))):
            text = file.read_text(errors="replace")
            for line in re.findall(r"(?m)^\s*ReadWritePaths\s*=(.*)", text):
                words = [a or b for a, b in re.findall(r'"([^"]+)"|(\S+)', line)]
                paths = [*paths, *(Path(word.lstrip("-+")) for word in words)] if words else []
        return paths

    @property
    def _base(self) -> Path:
        return state_folder.user_config() if self.for_user else state_folder.SYSTEM_CONFIG


def own_program() -> list[str]:
    """The command that runs this very installation."""
    for script in (Path(sys.argv[0]), Path(sysconfig.get_path("scripts"), "cachedaemon")):
        if script.name == "cachedaemon" and script.is_file():
            return [str(script.absolute())]
    return [sys.executable, "-m", "cachedaemon"]


def out_of_reach(program: list[str]) -> Path | None:
    """A folder that keeps a system service from running this installation, if there is one."""
    paths = (Path(program[0]), Path(sys.executable), _PACKAGE / "__init__.py")
    return next(filter(None, map(private_folder, paths)), None)


def private_folder(path: Path) -> Path | None:
    """One above the path that a system service cannot enter."""
    for folder in (*reversed(path.parents), *reversed(path.resolve().parents)):
        is_closed = folder.exists() and not folder.stat().st_mode & stat.S_IXOTH
        if is_closed or str(folder) in TEMPORARY_FOLDERS:
            return folder
    return None


def _shipped(name: str) -> str:
    """An installed package holds these files, and a checkout has them beside the package."""
    for folder in (_PACKAGE, _PACKAGE.parent):
        if (folder / name).is_file():
            return (folder / name).read_text(encoding="utf-8")
    raise UserError(f"this installation lacks {name}; reinstall cachedaemon")


def _quoted(word: str) -> str:
    if re.search(r"""["'\\$]""", word) or not word.isprintable():
        raise UserError(f"systemd cannot run {word!r}; install cachedaemon under a plainer path")
    word = word.replace("%", "%%")
    return f'"{word}"' if " " in word else word
