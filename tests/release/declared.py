"""Prints the commands, settings and Python names of whichever version runs this script.

A line that starts with `needs` is something that a caller must give.
"""

import inspect
import io
import json
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path
from unittest import mock

import click

from cachedaemon.cli.main import cachedaemon, main

PUBLIC = {
    "cachedaemon.errors": "UserError",
    "cachedaemon_origin.keys": "tls_context",
    "cachedaemon_origin.remote.cached": "cached",
    "cachedaemon_origin.remote.store": "Body Busy Glitch Retries Store failure_for",
    "cachedaemon_origin.server": "create_app",
    "cachedaemon_origin.settings": "OriginSettings",
    "cachedaemon_origin.source": "Changed Item Listing Reader Source SourceError Unavailable "
    "SIDE_FOLDER side_path without_secrets",
}
REQUIRED = {
    "run": {"output": "/required", "cache-size": "1GB"},
    "origin serve": {"catalog": "/required", "listen": "127.0.0.1:1"},
    "relay": {"listen": "127.0.0.1:1"},
}
# For each setting, a value that is not its default.
SAMPLES = {
    "/sample": "cache-dir catalog certificate gateway-log output state trash-dir",
    "127.0.0.1:7": "gateway listen metrics parent relay share status",
    "239.255.77.1:7": "multicast",
    "7": "coordinate multicast-hops",
    "7MiB": "cache-size fill-budget gateway-keep max-file-size reserve source-cache",
    "7Mbit": "fill-rate rate share-rate",
    "7h": "gather half-life link-wait max-delay poll settle trash-time",
    "7" * 64: "publisher",
    "Sat,Sun": "off-peak",
    "https://127.0.0.1:7": "announce gateway-cors origin url",
    "m=https://127.0.0.1:7/": "upstream",
    "127.0.7.0/24": "share-network",
    "*.ts=max-age=7": "gateway-cache-control",
    "json": "log-format",
    "news/=7": "weight",
    "sample": "allow-host exclude gateway-host include interface name status-host sync",
    "xor": "delivery",
    True: "behind-proxy on-demand",
}
CHOICES = {"delivery": "threshold cheapest xor linear uncoded", "log-format": "text json"}


def commands(command, name):
    yield f"command {name}"
    context = click.Context(command, **command.context_settings)
    for parameter in command.get_params(context):
        is_option = isinstance(parameter, click.Option)
        spellings = parameter.opts + parameter.secondary_opts if is_option else ["ARGUMENT"]
        for spelling in spellings:
            yield f"option {name} {spelling}"
            if parameter.multiple or parameter.nargs == -1:
                yield f"option {name} {spelling} repeats"
        for choice in getattr(parameter.type, "choices", ()):
            yield f"option {name} {spellings[0]} {choice}"
        if parameter.envvar:
            yield f"variable {name} {parameter.envvar}"
        if parameter.required:
            yield f"needs command {name}: {spellings[0]}"
    if isinstance(command, click.Group):
        for verb in command.list_commands(context):
            yield from commands(command.get_command(context, verb), f"{name} {verb}")


def check(verb, *arguments, without=None, **variables):
    """The settings as the daemon reads them; None if it cannot read them."""
    required = [f"--{key}={value}" for key, value in REQUIRED[verb].items() if key != without]
    with (
        mock.patch.dict(os.environ, variables),
        redirect_stdout(io.StringIO()) as shown,
        redirect_stderr(io.StringIO()),
    ):
        main([*verb.split(), "--check", *required, *arguments])
    return shown.getvalue() or None


def settings(verb, invite):
    """Each spelling counts only if it has an effect."""
    unchanged = (None, check(verb))
    for value, keys in (SAMPLES | {invite: "invite"}).items():
        for key in keys.split():
            Path("sample.toml").write_text(f"{key} = {json.dumps(value)}")
            if check(verb, "--config=sample.toml", without=key) not in unchanged:
                yield f"key {verb} {key}"
            variable = f"CACHEDAEMON_{key.upper().replace('-', '_')}"
            if check(verb, without=key, **{variable: str(value)}) not in unchanged:
                yield f"variable cachedaemon {verb} {variable}"
    for variable in ("STATE_DIRECTORY", "XDG_STATE_HOME"):
        if check(verb, **{variable: "/sample"}) not in unchanged:
            yield f"variable cachedaemon {verb} {variable}"
    for key, choices in CHOICES.items():
        for choice in choices.split():
            if check(verb, f"--{key}={choice}"):
                yield f"option cachedaemon {verb} --{key} {choice}"


def debugging():
    with (
        mock.patch.dict(os.environ, CACHEDAEMON_DEBUG="1"),
        mock.patch.object(cachedaemon, "main", side_effect=ZeroDivisionError),
    ):
        try:
            main([])
        except ZeroDivisionError:
            yield "variable CACHEDAEMON_DEBUG"


def entry_points():
    for entry in distribution("cachedaemon").entry_points:
        if callable(entry.load()):
            yield f"entry-point {entry.group} {entry.name}"


def python_names():
    for module_name, names in PUBLIC.items():
        try:
            module = import_module(module_name)
        except ImportError:
            continue
        for name in names.split():
            if hasattr(module, name):
                yield from _describe(f"{module_name}.{name}", getattr(module, name))


def _describe(name, thing):
    yield f"python {name}"
    if inspect.isfunction(thing):
        yield from _parameters(name, thing)
    if not inspect.isclass(thing):
        return
    if issubclass(thing, Exception):
        for base in thing.__mro__[1:-2]:
            yield f"python {name} is a {base.__name__}"
    if inspect.isfunction(thing.__init__) or hasattr(thing, "__struct_fields__"):
        yield from _parameters(name, thing)
    fields = {field for base in thing.__mro__ for field in inspect.get_annotations(base)}
    for member in fields | set(dir(thing)) - set(dir(Exception)):
        if not member.startswith("_"):
            yield from _describe(f"{name}.{member}", getattr(thing, member, None))


def _parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name == "self" or parameter.kind.name.startswith("VAR_"):
            continue
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"python {name}({parameter.name}=)"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"python {name}({parameter.name} at {position})"
        if parameter.default is parameter.empty:
            yield f"needs python {name}: {parameter.name}"


if __name__ == "__main__":
    print(*commands(cachedaemon, "cachedaemon"), *debugging(), sep="\n")
    print(*entry_points(), *python_names(), sep="\n")
    for daemon in REQUIRED:
        print(*settings(daemon, sys.argv[1]), sep="\n")
