"""The checkout and each release, as programs to run."""

import io
import os
import site
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

# The commit of 0.2.0 still calls itself 0.1.0, so only this table tells the two apart.
# After adding a line, run `python -m tests.release.record VERSION`.
RELEASES = {
    "0.1.0": "c6328cb689c35a1481bd5da52d4baffb31b38784",
    "0.2.0": "e0dddef5239f406d14f6d8e04ee13c925e2b6a11",
}
ROOT = Path(__file__).resolve().parents[2]

_LOAD_EVERYTHING = """
import sys, cachedaemon.cli.main
from importlib.metadata import distribution, entry_points
print(distribution("cachedaemon").locate_file(""))
for entry in entry_points(group="cachedaemon.commands"):
    entry.load()
for name, module in sys.modules.items():
    if name.startswith("cachedaemon"):
        print(module.__file__)
"""


@dataclass(frozen=True)
class Program:
    python: tuple[str, ...]
    """An interpreter that imports this version."""

    def command(self, *arguments):
        return [*self.python, "-m", "cachedaemon", *map(str, arguments)]


CURRENT = Program((sys.executable, "-P"))


def is_at_hand(version):
    asking = ["git", "cat-file", "-e", RELEASES[version]]
    return not subprocess.run(asking, cwd=ROOT, capture_output=True).returncode


def released(version, compiled=False):
    """It borrows the checkout's libraries. Unless it is compiled, it runs the Python twins."""
    folder = ROOT / "build/releases" / f"{RELEASES[version]}{'-compiled' * compiled}"
    if not folder.exists():
        _unpack(RELEASES[version], folder, compiled)
    path = os.pathsep.join(map(str, [folder, folder / "plugins", *site.getsitepackages()]))
    # -S leaves out the hook by which an editable install finds the checkout.
    program = Program(("env", f"PYTHONPATH={path}", sys.executable, "-P", "-S"))
    loaded = subprocess.check_output([*program.python, "-c", _LOAD_EVERYTHING], text=True)
    assert "cachedaemon_origin" in loaded
    strays = [line for line in loaded.splitlines() if not Path(line).is_relative_to(folder)]
    assert not strays, f"release {version} runs code that is not its own: {strays}"
    return program


def _unpack(commit, folder, compiled):
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        tree = Path(scratch, "tree")
        extract(io.BytesIO(archive), tree)
        if compiled:
            building = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
            subprocess.run(building, cwd=tree, check=True, capture_output=True)
        _write_metadata(tree)
        with suppress(OSError):  # Another test process was quicker.
            tree.rename(folder)


def extract(file, folder):
    with tarfile.open(fileobj=file) as archive:
        archive.extraction_filter = getattr(tarfile, "tar_filter", None)  # New in Python 3.11.4.
        archive.extractall(folder)


def _write_metadata(tree):
    """What an install would write, so that the release finds its own plugins."""
    project = tomllib.loads((tree / "pyproject.toml").read_text())["project"]
    name, version = project["name"], project["version"]
    folder = tree / f"{name}-{version}.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    with (folder / "entry_points.txt").open("w") as file:
        groups = {"console_scripts": project["scripts"], **project["entry-points"]}
        for group, entries in groups.items():
            print(f"[{group}]", *(f"{k} = {v}" for k, v in entries.items()), sep="\n", file=file)
