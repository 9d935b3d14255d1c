# What package.sh runs as root in a freshly booted Debian. Usage: package_inside.sh PART
set -euo pipefail
trap 'echo "failed at line $LINENO"; journalctl -n 40 -u "cachedaemon-*"' ERR
useradd -m -s /bin/bash admin
echo 'admin ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/admin
echo "127.0.0.1 $(hostname)" >>/etc/hosts
cd /home/admin
cp -r /share/dist .

as_admin() { sudo -u admin -H "$@"; }
fails() { ! "$@"; }
add_package() { apt-get install -qy --reinstall ./dist/cachedaemon_*.deb >/dev/null; }
figure() { cachedaemon stats --json --state "$1" | python3 -c "import json, sys; s = json.load(sys.stdin); print($2)"; }
wait_ready() {
    for _ in $(seq 100); do
        [ "$(figure "$1" 's["ready"]' 2>/dev/null)" = True ] && return
        sleep 0.3
    done
    false
}
facts() { figure "$1" 's["cache"]["bytes"], s["counters"]["bytes_filled"]'; }
device=/var/lib/cachedaemon/device

# Every command of the tutorial as written, and then the groups and the man pages.
tutorial() {
    python3 - >tutorial.sh <<'PYTHON'
import re, shlex
print("set -e")
for block in re.findall(r"(?s)```console\n(.*?)```", open("/share/tutorial.md").read()):
    for command, _ in re.findall(r"(?m)^\$ (.*<<.*\n((?s:.*?))\nEND|.*)", block):
        print(f"echo {shlex.quote('$ ' + command.splitlines()[0])}\n{command}")
PYTHON
    as_admin bash tutorial.sh
    cmp /srv/cachedaemon/{catalog,files}/film1
    cmp {/srv/cachedaemon/catalog,study/files}/film2
    figure /var/lib/cachedaemon/origin 's["counters"]["packet_bytes"] + s["counters"]["https_bytes"] < 1e6' | grep True
    figure $device 's["counters"]["bytes_from_neighbours"] > 5e6' | grep True

    # The tutorial's next step.
    grep '^multicast = ' /share/tutorial.md >>/etc/cachedaemon/origin.toml
    systemctl restart cachedaemon-origin
    until [ "$(figure $device 's["link"]')" = multicast ]; do sleep 1; done
    curl -s http://127.0.0.1:8480/ | grep -c 'Sign in'

    as_admin cachedaemon get film3
    fails as_admin cachedaemon origin invite
    usermod -aG cachedaemon-origin admin
    as_admin cachedaemon origin invite | grep -c ^cachedaemon1-
    as_admin cachedaemon stats origin | grep -c '#token='
    fails sudo -u nobody cachedaemon ls
    man -w cachedaemon-origin-serve cachedaemon-get
    cachedaemon doctor --json | grep -c 'compiled kernels'
}

# From a pip install of release 0.1.0 to the package, to the package again, and away.
upgrade() {
    python3 -m venv /opt/cachedaemon
    /opt/cachedaemon/bin/pip install -q --no-index --find-links /share/wheels cachedaemon
    ln -s /opt/cachedaemon/bin/cachedaemon /usr/local/bin/
    for role in origin device; do cachedaemon install $role; done
    systemd-sysusers && systemd-tmpfiles --create
    head -c 5M /dev/urandom >/srv/cachedaemon/catalog/film
    systemctl enable --now cachedaemon-origin
    echo "invite = '$(cachedaemon origin invite)'" >>/etc/cachedaemon/device.toml
    systemctl enable --now cachedaemon-device
    wait_ready $device
    until cachedaemon ls film; do sleep 1; done
    cachedaemon fill
    before=$(facts $device; cat $device/identity.json)

    add_package
    rm -r /usr/local/bin/cachedaemon /opt/cachedaemon
    hash -r
    for role in origin device; do cachedaemon install $role; done
    systemctl daemon-reload
    systemctl reenable cachedaemon-{origin,device}
    systemctl restart cachedaemon-{origin,device}
    add_package
    wait_ready $device
    cachedaemon fill
    test "$before" = "$(facts $device; cat $device/identity.json)"
    cachedaemon get film
    cmp /srv/cachedaemon/{catalog,files}/film

    systemctl stop cachedaemon-device
    fails cachedaemon ls 2>&1 | grep 'systemctl start'
    apt-get purge -qy cachedaemon
    fails systemctl is-active cachedaemon-origin
    test ! -e /usr/lib/cachedaemon -a -e $device/identity.json
}

# A site that ran by hand becomes services.
foreground() {
    add_package
    mkdir /srv/films
    head -c 5M /dev/urandom >/srv/films/film
    sudo -u admin -H cachedaemon origin serve --catalog /srv/films --listen 8443 --settle 0s &
    origin=$!
    sleep 3
    sudo -u admin -H cachedaemon run --invite "$(as_admin cachedaemon origin invite)" --output files --cache-size 2MB &
    wait_ready .local/state/cachedaemon/device
    as_admin cachedaemon fill
    before=$(facts .local/state/cachedaemon/device)
    fails as_admin sudo cachedaemon install device
    kill $origin $!
    wait
    for role in origin device; do as_admin sudo cachedaemon install $role; done
    systemd-tmpfiles --create
    systemctl enable --now cachedaemon-{origin,device}
    wait_ready $device
    cachedaemon fill
    test "$before" = "$(facts $device)"

    # With no invite, a service stops at once and is not started again.
    cachedaemon install relay
    systemd-tmpfiles --create
    fails systemctl start cachedaemon-relay
    systemctl is-failed cachedaemon-relay
}

"$1"
