"""The Debian package's scripts, with a stand-in for systemctl. `package.sh` boots a real one."""

import subprocess
from pathlib import Path

POSTINST = Path(__file__).parents[2] / "packaging/debian/postinst"
SYSTEMCTL = """#!/bin/sh
echo "$*" >>"$LOG"
case "$*" in
list-units*) printf 'user@%s.service loaded active running User Manager\\n' 1000 1001 ;;
*1000@*) exit 5 ;;
esac
"""


def test_an_upgrade_restarts_each_users_device_though_another_user_has_none(tmp_path):
    for name, text in (("systemctl", SYSTEMCTL), ("systemd-sysusers", "#!/bin/sh\n")):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    script = POSTINST.read_text().replace("/run/systemd/system", "/")
    environment = {"PATH": f"{tmp_path}:/usr/bin:/bin", "LOG": str(tmp_path / "log")}
    subprocess.run(["sh", "-c", script, "postinst", "configure"], env=environment, check=True)
    assert (tmp_path / "log").read_text().splitlines()[-2:] == [
        f"--user --machine {user}@ --no-block try-restart cachedaemon-device"
        for user in (1000, 1001)
    ]
