"""Measure the load on the shared link, with real processes in network namespaces.

Prints one line for each case, and exits with 1 if a goal is missed. Needs iproute2, nftables and
about 5 GB under TMPDIR, but no root.
"""

import argparse
import shutil
import signal
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from benchmarks import evening_cases, link_cases, sharing_cases
from benchmarks.link_cases import Case
from benchmarks.testbed.daemon import SiteError
from benchmarks.testbed.filled_sites import Bench
from benchmarks.testbed.network import NetworkError, isolate

NAME_WIDTH = 14
CASES = link_cases.CASES | sharing_cases.CASES | evening_cases.CASES


def parse_arguments(cases: Mapping[str, Case], default: str) -> argparse.Namespace:
    program = sys.modules["__main__"]
    parser = argparse.ArgumentParser(f"python -m {program.__spec__.name}", None, program.__doc__)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", default=[default], help=f"or all; default: {default}"
    )
    parser.add_argument("--list", action="store_true", help="describe the cases")
    parser.add_argument("--keep", action="store_true", help="keep the logs and the last site")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - {"all", *cases}:
        parser.error(f"no case named {', '.join(sorted(unknown))}: see --list")
    return arguments


def measure(name: str, case: Case, bench: Bench) -> bool:
    """Run a case, print its line, and say whether it met its goals."""
    try:
        figures = case(bench)
    except (SiteError, NetworkError) as error:
        print(f"{name:{NAME_WIDTH}}  FAILED  {error}", flush=True)
        return False
    met = all(figure.met for figure in figures)
    verdict = "ok" if met else "MISSED"
    print(f"{name:{NAME_WIDTH}}  {verdict:6}  {', '.join(map(str, figures))}", flush=True)
    return met


def main(cases: Mapping[str, Case], default: str) -> int:
    arguments = parse_arguments(cases, default)
    if arguments.list:
        for name, case in cases.items():
            print(f"{name:{NAME_WIDTH}}  {case.__doc__}")
        return 0

    isolate()
    # Unwind on SIGTERM as on Ctrl-C, so that no daemon outlives the run.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    names = [name for name in cases if {name, "all"} & set(arguments.cases)]
    folder = Path(tempfile.mkdtemp(prefix="cachedaemon-"))
    bench = Bench(folder)
    try:
        results = [measure(name, cases[name], bench) for name in names]
    except KeyboardInterrupt:
        return 1
    finally:
        if arguments.keep:
            print(f"Kept {folder}", file=sys.stderr)
        else:
            shutil.rmtree(folder)
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main(CASES, "headline"))
