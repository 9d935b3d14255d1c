"""Records what a release stores and offers: `python -m tests.release.record VERSION`.

Run it once for each release, after giving new settings, routes and public names their place in
`declared.py` and `surface.py`. A record is never made again to let a change pass.
"""

import shutil
import sys
from pathlib import Path

from benchmarks.testbed.network import isolate
from benchmarks.testbed.programs import released
from tests.release import saved, saved_midway, saved_pool
from tests.release.daemons import SITE, open_site
from tests.release.surface import surface

if __name__ == "__main__":
    isolate()
    program, folder = released(sys.argv[1]), Path(__file__).parent / sys.argv[1]
    folder.mkdir(exist_ok=True)
    for name, scene in {"state": saved, "pool": saved_pool, "midway": saved_midway}.items():
        with open_site() as site:
            scene.write(site, program, folder / f"{name}.tar.xz")
        shutil.rmtree(SITE)
    with open_site() as site:
        (folder / "surface.txt").write_text("\n".join(surface(site, program)) + "\n")
