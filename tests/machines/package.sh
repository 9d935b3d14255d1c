#!/usr/bin/env bash
# Boot a fresh Debian with systemd-nspawn and no network, once for each part of package_inside.sh.
# Needs root, debootstrap, systemd-container, and the package that `make deb` builds.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$PWD/build/package
share=$work/share

if [ ! -e "$work/base/ready" ]; then
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m1 '/debian/$')
    rm -rf "$work/base"
    mkdir -p "$work"
    debootstrap --variant=minbase --include=systemd,dbus,python3-venv,curl,sudo,man-db \
        "$(. /etc/os-release && echo "$VERSION_CODENAME")" "$work/base" "$mirror" >"$work/base.log"
    touch "$work/base/ready"
fi
if [ ! -d "$share/wheels" ]; then
    mkdir -p "$work/release"
    git archive c6328cb | tar -xC "$work/release"
    build/deb/tools/bin/pip wheel -q --wheel-dir "$share/wheels" "$work/release"
fi
rm -rf "$share/dist"
cp -r dist docs/tutorial.md tests/machines/package_inside.sh "$share"
chmod -R a+rX "$share"

boot() {
    local root=$work/$1
    rm -rf "$root"
    cp -a "$work/base" "$root"
    cat >"$root/etc/systemd/system/trial.service" <<UNIT
[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
Type=oneshot
TimeoutStartSec=5min
User=root
ExecStart=bash -c 'bash /share/package_inside.sh $1 >/trial.log 2>&1 && touch /passed'
UNIT
    systemd-nspawn -q -D "$root" --bind-ro "$share:/share" --private-network --register=no \
        --keep-unit --console=passive --boot -- systemd.unit=multi-user.target systemd.wants=trial.service \
        >"$root.log" 2>&1
    cat "$root/trial.log"
    test -e "$root/passed"
}
for part in ${*:-tutorial upgrade foreground}; do
    boot "$part"
done
echo "The package passed."
