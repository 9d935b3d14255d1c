"""`cachedaemon ls`."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any

import click

from cachedaemon.cli.report import finish, level_percent, local_time, say, table
from cachedaemon.host.admin.client import ask
from cachedaemon.host.settings.client_options import json_option, state_option
from cachedaemon.host.units import format_size


@click.command()
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@click.option("--folders", is_flag=True, help="Show one level, with each folder as one line.")
@json_option
@state_option("device")
def ls(state: Path, paths: tuple[str, ...], folders: bool, as_json: bool) -> None:
    """List the catalog, or some files and folders of it."""
    files = all_files(state, with_empty_folders=True)
    unknown: list[str] = []
    if paths:
        files, unknown = _select(files, paths)
    if folders:
        files = _by_folder(files, ["/".join(_parts(path)) for path in paths])
    if as_json:
        click.echo(json.dumps([file for file in files if folders or not _is_folder(file)]))
    elif files:
        heading = ("SIZE", "MODIFIED", "CACHED", "LOCAL", "PATH")
        say(*table([heading, *map(_row, files)], "><><<"))
    finish(
        [f"{path!r} is not in the catalog; see `cachedaemon ls`" for path in unknown],
        something_done=bool(files),
    )


def all_files(state: Path, with_empty_folders: bool = False) -> list[Any]:
    """A folder's path ends in a slash."""
    files: list[Any] = []
    after = -1 << 63
    while after is not None:
        page = ask(state, "device", "ls", after=after)
        files += page["files"]
        for path, local in page.get("folders", {}).items() if with_empty_folders else ():
            files.append({"path": f"{path}/", "size": 0, "mtime": 0, "level": 0, "local": local})
        after = page["after"]
    return sorted(files, key=lambda file: file["path"])


def _select(files: list[Any], paths: tuple[str, ...]) -> tuple[list[Any], list[str]]:
    """The files at or under the paths, and the paths that have none."""
    wanted = {_parts(path): path for path in paths}
    found: set[tuple[str, ...]] = {()}
    selected = []
    for file in files:
        parts = tuple(file["path"].split("/"))
        if matches := wanted.keys() & {parts[:depth] for depth in range(len(parts) + 1)}:
            found |= matches
            selected.append(file)
    return selected, [path for parts, path in wanted.items() if parts not in found]


def _parts(path: str) -> tuple[str, ...]:
    return tuple(part for part in path.split("/") if part not in ("", "."))


def _by_folder(files: list[Any], tops: list[str]) -> list[Any]:
    """A folder's path ends in a slash, and it is local if all its files are."""

    def line_of(file: Any) -> str:
        path: str = file["path"]
        start = max((len(top) + 1 for top in tops if path.startswith(f"{top}/")), default=0)
        return path if path in tops else path[: path.find("/", start) + 1] or path

    lines = []
    for path, group in groupby(files, line_of):
        inside = list(group)
        size = sum(file["size"] for file in inside)
        level = sum(file["level"] * file["size"] for file in inside) // max(size, 1)
        mtime, local = max(file["mtime"] for file in inside), all(f["local"] for f in inside)
        lines.append({"path": path, "size": size, "mtime": mtime, "level": level, "local": local})
    return lines


def _is_folder(file: dict[str, Any]) -> bool:
    return bool(file["path"].endswith("/"))


def _row(file: dict[str, Any]) -> tuple[str, ...]:
    is_empty = _is_folder(file) and not file["mtime"]
    return (
        format_size(file["size"]),
        "-" if is_empty else local_time(file["mtime"]),
        "-" if is_empty else level_percent(file["level"]),
        "yes" if file["local"] else "no",
        file["path"],
    )
