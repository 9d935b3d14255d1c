"""Files for an origin to serve, and the check that they arrived."""

import filecmp
import random
import shutil
import sysconfig
from dataclasses import dataclass
from pathlib import Path

MIB = 1 << 20
SEGMENTS, SEGMENT_SECONDS = 30, 4


@dataclass(frozen=True)
class Catalog:
    folder: Path

    def add_random(self, count: int, size: int, *, seed: int = 0) -> list[str]:
        """Write incompressible files, the same for the same seed, and return their paths."""
        self.folder.mkdir(parents=True, exist_ok=True)
        randomness = random.Random(seed)
        paths = [f"file-{seed}-{number:02}.bin" for number in range(count)]
        for path in paths:
            with (self.folder / path).open("wb") as file:
                for offset in range(0, size, MIB):
                    file.write(randomness.randbytes(min(MIB, size - offset)))
        return paths

    def add_playlists(self, count: int, size: int) -> None:
        """Titles of that size, each an HLS playlist of incompressible segments."""
        for number in range(count):
            title = Catalog(self.folder / f"title-{number:02}")
            names = title.add_random(SEGMENTS, size // SEGMENTS, seed=number)
            lines = ["#EXTM3U", f"#EXT-X-TARGETDURATION:{SEGMENT_SECONDS}"]
            lines += [f"#EXTINF:{SEGMENT_SECONDS},\n{name}" for name in names]
            (title.folder / "index.m3u8").write_text("\n".join([*lines, "#EXT-X-ENDLIST", ""]))

    def add_standard_library(self) -> str:
        """Copy the regular files of Python's standard library, and return their folder's path."""

        def unwanted(parent: str, names: list[str]) -> list[str]:
            return [n for n in names if n == "site-packages" or Path(parent, n).is_symlink()]

        shutil.copytree(sysconfig.get_path("stdlib"), self.folder / "stdlib", ignore=unwanted)
        return "stdlib"

    def files(self, path: str = "") -> list[str]:
        """The files at or under a catalog path, in order."""
        top = self.folder / path
        found = filter(Path.is_file, top.rglob("*")) if top.is_dir() else [top]
        return sorted(str(file.relative_to(self.folder)) for file in found)

    def size(self, path: str = "") -> int:
        return sum((self.folder / file).stat().st_size for file in self.files(path))

    def differences(self, output: Path, path: str) -> list[str]:
        """The files at or under `path` that `output` lacks, or holds with other bytes."""
        filecmp.clear_cache()
        _, wrong, missing = filecmp.cmpfiles(self.folder, output, self.files(path), shallow=False)
        return wrong + missing
