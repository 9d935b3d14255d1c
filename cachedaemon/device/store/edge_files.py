"""The manifest in which an edge lists what it has fetched on demand, under its own key. No I/O.

An edge is trusted less than the publisher. Its files never take the place of published ones, and
they come only to whoever asks for one by its name.
"""

from dataclasses import dataclass, field

from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.errors import PeerError
from cachedaemon.protocol.manifest import FIRST_EDGE_NUMBER, signed_body


@dataclass(frozen=True, eq=False)
class EdgeFiles:
    key: bytes = b""
    """Empty if the origin is no such edge."""
    manifest: PackedManifest = field(default_factory=PackedManifest)

    def advanced(self, changes: list[bytes]) -> "EdgeFiles":
        manifest = self.manifest
        for change in changes:
            manifest = manifest.apply_encoded(signed_body(change, self.key))
        if (manifest.numbers < FIRST_EDGE_NUMBER).any():
            raise PeerError("it lists files of its own under the publisher's numbers")
        return EdgeFiles(self.key, manifest) if changes else self

    def beside(self, published: PackedManifest) -> PackedManifest:
        return published.joined(self.manifest) if self.manifest.version else published
