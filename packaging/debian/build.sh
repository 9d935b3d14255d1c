#!/usr/bin/env bash
# Build dist/cachedaemon_VERSION_ARCHITECTURE.deb, for the Debian or Ubuntu release that runs this.
# Debian's own libraries are older than we need, so the package has its own, for the system's Python.
set -euo pipefail
umask 022
cd "$(dirname "$0")/../.."
python=/usr/bin/python3
home=/usr/lib/cachedaemon
work=$PWD/build/deb
root=$work/root
"$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' || {
    echo "this needs Python 3.11 or later in /usr/bin; apt-get install python3-venv python3-dev gcc" >&2
    exit 1
}

# The libraries fit one version of Python. Named by that version, it stays installed when an upgrade
# of the distribution makes another the default.
python=$(realpath "$python")

rm -rf "$work"
mkdir -p "$work/source" "$root/DEBIAN" dist
tar -c --exclude='*.so' --exclude=__pycache__ cachedaemon plugins config systemd \
    MANIFEST.in README.md pyproject.toml setup.py | tar -xC "$work/source"
"$python" -m venv "$work/tools"
pip=("$work/tools/bin/pip" --disable-pip-version-check -q)
"${pip[@]}" install click-man
"$python" -m venv --without-pip "$root$home"
own=$root$home/bin/python
"${pip[@]}" --python "$own" install --no-compile "$work/source[s3]"
"$own" -IBc 'import cachedaemon.kernels._native' 2>/dev/null || {
    echo "the kernels did not compile; apt-get install gcc python3-dev" >&2
    exit 1
}

# What names the folder that it was built in goes.
find "$root$home/bin" -type f -delete
find "$root$home" \( -name direct_url.json -o -name __pycache__ \) -prune -exec rm -r {} +
sed -i '/^command = /d' "$root$home/pyvenv.cfg"
find "$root$home" -name '_native*.so' -exec strip --strip-debug {} +
"$python" -m compileall -qq -j0 -s "$root" -p / --invalidation-mode unchecked-hash "$root$home/lib" || true

install -D packaging/debian/cachedaemon "$root/usr/bin/cachedaemon"
install packaging/debian/{postinst,prerm,postrm} "$root/DEBIAN"
put() { install -Dm644 /dev/stdin "$root/$1"; }
for role in device origin relay; do
    name=cachedaemon-$role
    sed s,/usr/local/bin/,/usr/bin/, "systemd/$name.service" | put "lib/systemd/system/$name.service"
    put "usr/lib/sysusers.d/$name.conf" <"systemd/$name.sysusers"
    put "usr/lib/tmpfiles.d/$name.conf" <"systemd/$name.tmpfiles"
done
program=("$own" -IB -m cachedaemon)
"${program[@]}" completion bash | put usr/share/bash-completion/completions/cachedaemon
"${program[@]}" completion zsh | put usr/share/zsh/vendor-completions/_cachedaemon
"${program[@]}" completion fish | put usr/share/fish/vendor_completions.d/cachedaemon.fish
version=$("${program[@]}" --version | cut -d' ' -f2)
mkdir -p "$root"/usr/share/{man/man1,doc/cachedaemon}
PYTHONPATH=$(echo "$root$home"/lib/*/site-packages) "$work/tools/bin/python" -B -c '
import sys
from click_man.core import write_man_pages
from cachedaemon.cli.main import cachedaemon as top
context = top.make_context("cachedaemon", [], resilient_parsing=True)
top.commands = {name: top.get_command(context, name) for name in top.list_commands(context)}
write_man_pages("cachedaemon", top, version=sys.argv[1], target_dir=sys.argv[2])
' "$version" "$root/usr/share/man/man1"
gzip -9n "$root"/usr/share/man/man1/*
cp -r README.md docs config "$root/usr/share/doc/cachedaemon"

# Each commit gives a later version, so apt upgrades between releases too.
# To dpkg, 0.3.0.dev0 would be later than 0.3.0. A tilde sorts before everything.
version=${version/.dev/\~dev}
revision=$(git rev-list --count HEAD 2>/dev/null || echo 1)
architecture=$(dpkg --print-architecture)
cat >"$root/DEBIAN/control" <<CONTROL
Package: cachedaemon
Version: $version-$revision
Architecture: $architecture
Maintainer: cachedaemon <root@localhost>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: $(basename "$python"), libstdc++6
Recommends: ca-certificates, systemd
Section: net
Priority: optional
Description: file sync and caching for many devices behind one narrow link
 Devices cache a part of every file off-peak. At peak they share those parts,
 or the origin sends packets that serve several of them at once.
CONTROL
rm -f dist/cachedaemon_*.deb
dpkg-deb --root-owner-group -Zzstd -z6 --build "$root" dist
