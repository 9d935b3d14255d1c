"""Five everyday updates, each an old and a new edition of a small catalog.

Four are made from public wheels of Django and NumPy, which pip fetches once into `build/`.
"""

import hashlib
import os
import random
import sqlite3
import subprocess
import sys
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import closing
from io import BytesIO
from itertools import count
from pathlib import Path

from benchmarks.testbed.programs import ROOT

Files = dict[str, bytes]

WHEELS = ROOT / "build/wheels"
RELEASES = {"django": ("5.1.1", "5.1.2"), "numpy": ("2.1.1", "2.1.2")}
_FIRST_TIME, _MONTH = 1_725_000_000, 30 * 86400
_LINES_IN_A_ROW = 8


def fetch_wheels() -> None:
    """Needs the package index, so it comes before the test network."""
    for project, versions in RELEASES.items():
        for version in versions:
            folder = WHEELS / f"{project}-{version}"
            if not any(folder.glob("*.whl")):
                options = "--quiet --no-deps --only-binary=:all: --python-version=3.11"
                command = f"-m pip download {options} --platform=manylinux2014_x86_64"
                wanted = ("--dest", folder, f"{project}=={version}")
                subprocess.run([sys.executable, *command.split(), *wanted], check=True)


def tree() -> Iterator[Files]:
    return map(_unzipped, _wheels("django"))


def archive() -> Iterator[Files]:
    return ({wheel.name: wheel.read_bytes()} for wheel in _wheels("django"))


def layer() -> Iterator[Files]:
    """Every member has a new time in the second edition, as in a rebuilt container layer."""
    for edition, wheel in enumerate(_wheels("numpy")):
        buffer = BytesIO()
        with tarfile.TarFile(fileobj=buffer, mode="w", format=tarfile.GNU_FORMAT) as tar:
            for name, data in _unzipped(wheel).items():
                member = tarfile.TarInfo(name).replace(mtime=_FIRST_TIME + edition * _MONTH)
                member.size = len(data)
                tar.addfile(member, BytesIO(data))
        yield {"layer.tar": buffer.getvalue()}


def database() -> Iterator[Files]:
    """Without end: each edition edits one row in a hundred, and is compacted."""
    texts = (data for name, data in next(tree()).items() if name.endswith((".py", ".po")))
    lines = [line.decode(errors="replace") for text in texts for line in text.splitlines()]
    starts = range(0, len(lines), _LINES_IN_A_ROW)
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        db.execute("CREATE TABLE records (id INTEGER PRIMARY KEY, body TEXT)")
        for start in starts:
            body = "\n".join(lines[start : start + _LINES_IN_A_ROW])
            db.execute("INSERT INTO records (body) VALUES (?)", [body])
        for seed in count(1):
            yield {"records.db": db.serialize()}
            for row in random.Random(seed).sample(range(len(starts)), len(starts) // 100):
                db.execute("UPDATE records SET body = body || ' (checked)' WHERE id = ?", [row])
            db.execute("VACUUM")


def film() -> Iterator[Files]:
    """21 MiB that do not compress, and then 980 more bytes near the front."""
    data = hashlib.shake_128(b"a film").digest(21 << 20)
    yield {"film.mkv": data}
    yield {"film.mkv": b"".join([data[:4096], b"another title " * 70, data[4096:]])}


UPDATES = {update.__name__: update for update in (tree, layer, database, archive, film)}


def put(files: Files, folder: Path, edition: int) -> None:
    """Makes `folder` hold exactly these. A file that stays the same keeps its time."""
    for path, data in files.items():
        target = folder / path
        if not target.exists() or target.read_bytes() != data:
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = folder.with_name("draft")
            draft.write_bytes(data)
            os.utime(draft, (time := _FIRST_TIME + edition * _MONTH, time))
            draft.replace(target)
    for found in sorted(folder.rglob("*"), reverse=True):
        if found.is_dir() and not any(found.iterdir()):
            found.rmdir()
        elif found.is_file() and str(found.relative_to(folder)) not in files:
            found.unlink()


def _wheels(project: str) -> list[Path]:
    return [next((WHEELS / f"{project}-{v}").glob("*.whl")) for v in RELEASES[project]]


def _unzipped(wheel: Path) -> Files:
    with zipfile.ZipFile(wheel) as opened:
        names = sorted(member.filename for member in opened.infolist() if not member.is_dir())
        return {name: opened.read(name) for name in names}
