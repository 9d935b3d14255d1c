"""Finding a kind of upstream by its name."""

from functools import cache
from importlib.metadata import entry_points

from cachedaemon.errors import UserError
from cachedaemon_origin.kinds.plain import Plain

GROUP = "cachedaemon.upstreams"
_BUILT_IN = ("hf", "npm", "oci", "pypi")


@cache
def load_kind(name: str) -> type[Plain]:
    if not name:
        return Plain
    entries = entry_points(group=GROUP)
    if name in _BUILT_IN and name not in entries.names:
        raise UserError(f"the kind {name!r} is missing from this installation; reinstall it")
    if name not in entries.names:
        known = ", ".join(sorted({*entries.names, *_BUILT_IN}))
        raise UserError(f"{name!r} is no kind of upstream; install its plugin, or use {known}")
    try:
        kind: type[Plain] = entries[name].load()
    except (ImportError, AttributeError) as error:
        raise UserError(f"the kind {name!r} does not load: {error}; reinstall it") from error
    return kind
