"""The playlists that the gateway has lately served, and which of them names a file."""

from collections import OrderedDict
from typing import NamedTuple

from cachedaemon.device.viewing.renditions import Playlist, Rendition

_MOST_PLAYLISTS, _MOST_SEGMENTS = 200, 50_000


class Listing(NamedTuple):
    rendition: Rendition
    number: int
    """Of the segment in it."""


class Playlists:
    def __init__(self) -> None:
        self._known: OrderedDict[str, tuple[bytes, Playlist]] = OrderedDict()
        self._listings: dict[tuple[str, int], Listing] = {}
        """By path and first byte."""

    def has(self, path: str, content: bytes) -> bool:
        if is_known := path in self._known and self._known[path][0] == content:
            self._known.move_to_end(path)
        return is_known

    def add(self, path: str, content: bytes, playlist: Playlist) -> None:
        self._forget(path)
        self._known[path] = content, playlist
        self._listings |= _listings_in(playlist)
        while len(self._known) > _MOST_PLAYLISTS or len(self._listings) > _MOST_SEGMENTS:
            self._forget(next(iter(self._known)))

    def find(self, path: str, offset: int) -> Listing | None:
        return self._listings.get((path, offset))

    def ladder_of(self, rendition: Rendition) -> tuple[str, bool]:
        """Also says whether a player could choose no better."""
        for _, playlist in reversed(self._known.values()):
            if found := playlist.variants.get(rendition.name):
                return found
        return rendition.ladder or rendition.name, rendition.is_best

    def _forget(self, path: str) -> None:
        _, playlist = self._known.pop(path, (b"", Playlist()))
        for key, listing in _listings_in(playlist).items():
            if key in self._listings and self._listings[key].rendition is listing.rendition:
                del self._listings[key]


def _listings_in(playlist: Playlist) -> dict[tuple[str, int], Listing]:
    return {
        (segment.path, segment.span.start if segment.span else 0): Listing(rendition, number)
        for rendition in playlist.renditions
        for number, segment in enumerate(rendition.segments)
    }
