"""Keeping the copies of a repository's indexes of one edition. Blocks.

When one of them changes, the origin fetches the new edition of the others that it holds, without
waiting to be asked. Otherwise an outage would leave an index whose parts are not there.
"""

from collections.abc import Mapping
from contextlib import closing

from cachedaemon.protocol.keys import Key
from cachedaemon_origin.on_demand.copies import Copies, Copy
from cachedaemon_origin.on_demand.indexes import are_companions, names_parts, parts_in
from cachedaemon_origin.source import SourceError

_LARGEST_INDEX = 4 << 20


def companions_of(copies: Copies, path: str) -> list[Copy]:
    folder = path.partition("/")[0] if "/" in path else ""  # A quick first test.
    near = (copy for copy in copies.all() if copy.item.path.startswith(folder))
    return [copy for copy in near if are_companions(path, Key.parse(copy.asked).path)]


def parts_of(copies: Copies, copy: Copy | None) -> Mapping[str, str]:
    """As `parts_in`. Empty if the copy is no such index, or cannot be read."""
    if not copy or not names_parts(copy.item.path) or copy.item.size > _LARGEST_INDEX:
        return {}
    try:
        with closing(copies.open(copy.item)) as reader:
            return parts_in(Key.parse(copy.asked).path, reader.read(0, copy.item.size))
    except SourceError:
        return {}


def successors(copies: Copies, path: str, earlier: Mapping[str, str]) -> list[Key]:
    """The new names of the parts that were held under the `earlier` edition's."""
    parts = parts_of(copies, copies.get(path))
    held = (role for role, old in earlier.items() if copies.is_listed(old))
    return [Key(parts[role]) for role in held if parts.get(role, earlier[role]) != earlier[role]]
