"""`cachedaemon ls`."""

import json
from pathlib import Path
from typing import Any

import click

from cachedaemon.cli.report import finish, level_percent, local_time, say, table
from cachedaemon.host.admin.client import ask
from cachedaemon.host.settings.client_options import json_option, state_option
from cachedaemon.host.units import format_size


@click.command()
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@json_option
@state_option("device")
def ls(state: Path, paths: tuple[str, ...], as_json: bool) -> None:
    """List the catalog, or some files and folders of it."""
    files = (page := ask(state, "device", "ls"))["files"]
    while page["after"] is not None:
        files += (page := ask(state, "device", "ls", after=page["after"]))["files"]
    files.sort(key=lambda file: file["path"])
    unknown: list[str] = []
    if paths:
        files, unknown = _select(files, paths)
    if as_json:
        click.echo(json.dumps(files))
    elif files:
        heading = ("SIZE", "MODIFIED", "CACHED", "LOCAL", "PATH")
        say(*table([heading, *map(_row, files)], "><><<"))
    finish(
        [f"{path!r} is not in the catalog; see `cachedaemon ls`" for path in unknown],
        something_done=bool(files),
    )


def _select(files: list[Any], paths: tuple[str, ...]) -> tuple[list[Any], list[str]]:
    """The files at or under the paths, and the paths that have none."""
    wanted = {tuple(p for p in path.split("/") if p not in ("", ".")): path for path in paths}
    found: set[tuple[str, ...]] = {()}
    selected = []
    for file in files:
        parts = tuple(file["path"].split("/"))
        if matches := wanted.keys() & {parts[:depth] for depth in range(len(parts) + 1)}:
            found |= matches
            selected.append(file)
    return selected, [path for parts, path in wanted.items() if parts not in found]


def _row(file: dict[str, Any]) -> tuple[str, ...]:
    return (
        format_size(file["size"]),
        local_time(file["mtime"]),
        level_percent(file["level"]),
        "yes" if file["local"] else "no",
        file["path"],
    )
