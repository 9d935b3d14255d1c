#!/usr/bin/env bash
# Run the demo, and the tests of each extra and database, on the oldest of all that we declare:
# every lower bound in pyproject.toml, and SQLite 3.34. The wheel is built with the headers of
# Python 3.13, so under PYTHON 3.11 this also shows that it works wherever its tag says.
# Needs Debian, gcc, and a PYTHON with pip, but no root. All it makes stays in build/.
# Usage: tests/machines/oldest.sh PYTHON
set -euo pipefail
host_python=$("$1" -c 'import sys; print(sys.executable)')
cd "$(dirname "$0")/../.."
. tests/machines/debian.sh
work=$PWD/build/oldest
python=$work/venv/bin/python
pip=("$host_python" -m pip --disable-pip-version-check -qq)
architecture=$(dpkg --print-architecture)

unpack "$work/sqlite" bullseye "$architecture" libsqlite3-0 &
sqlite=$!
unpack "$work/headers" trixie "$architecture" libpython3.13-dev
rm -rf "$work"/{venv,wheel}

copy_checkout "$work/source"
CPPFLAGS="-I$work/headers/usr/include/python3.13 -idirafter $work/headers/usr/include" \
    "${pip[@]}" wheel --no-deps --wheel-dir "$work/wheel" "$work/source"
mapfile -t pins < <("$host_python" -c '
import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
extras = project["optional-dependencies"]
print(*project["dependencies"], *extras["s3"], *extras["plot"], sep="\n")' | sed 's/>=/==/')
"$host_python" -m venv --without-pip "$work/venv"
"${pip[@]}" --python "$python" install --no-compile "$work"/wheel/*.whl "${pins[@]}" \
    hypothesis pytest pytest-asyncio pytest-timeout "moto[s3]" flask flask-cors

if wait "$sqlite"; then
    # A Python that was built against a newer SQLite loads only if these two names exist.
    printf 'void sqlite3_%s(void) { __builtin_trap(); }\n' serialize deserialize |
        gcc -shared -fPIC -x c - -o "$work/absent.so"
    LD_PRELOAD="$work/absent.so $(echo "$work"/sqlite/usr/lib/*/libsqlite3.so.0)"
    export LD_PRELOAD
    "$python" -c 'import sqlite3; assert sqlite3.sqlite_version_info[:2] == (3, 34)'
else
    # Mirrors drop a release some time after its support ends.
    echo "SQLite 3.34 is NOT TESTED: Debian's bullseye could not be fetched" >&2
fi

# From here on, only the wheel has the packages.
cd "$work/source"
find cachedaemon plugins -name "*.py" -delete
"$python" -c 'import cachedaemon.kernels._native'
"$work/venv/bin/cachedaemon" demo
"$python" -m pytest -q tests/machines/test_stable_abi.py tests/host/storage \
    tests/origin/access tests/origin/catalog tests/cli/test_stats_watch.py \
    tests/origin/remote/test_servers.py::test_an_edge_serves_what_was_published_to_a_bucket
