"""A folder of the catalog as a page of links, for people and for tools such as pip. No I/O."""

from collections.abc import Iterable
from html import escape
from urllib.parse import quote

from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.host.printable import printable
from cachedaemon.host.units import format_size


def folder_page(manifest: PackedManifest, folder: str, further: Iterable[str]) -> str | None:
    """None if there is no such folder. The top one, "", is always there, as are `further` ones."""
    prefix, sizes = folder and f"{folder}/", manifest.children(folder)
    for path in (*further, *(f"{empty}/" for empty in manifest.folders)):
        if path.startswith(prefix):
            name, slash, _ = path.removeprefix(prefix).partition("/")
            sizes.setdefault(name + slash, 0)
    if folder and not sizes:
        return None
    names = sorted(filter(None, sizes), key=lambda name: (not name.endswith("/"), name))
    rows = [_row("../", "")] if folder else []
    rows += [_row(name, format_size(sizes[name])) for name in names]
    title = escape(printable(f"/{folder}"))
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta name="color-scheme" content="light dark">\n'
        f'<title>{title}</title>\n<h1>{title}</h1>\n<table cellpadding="4">\n'
        f"{''.join(rows)}</table></html>\n"
    )


def _row(name: str, size: str) -> str:
    link = f'<a href="{quote(name)}">{escape(printable(name))}</a>'
    return f'<tr><td>{link}</td><td align="right">{size}</td></tr>\n'
