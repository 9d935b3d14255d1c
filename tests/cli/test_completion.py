import os
import subprocess
import sysconfig

import pytest


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("do", "doctor"),
        ("origin serve --delivery x", "xor"),
        ("run --cache-s", "--cache-size"),
        ("install r", "relay"),
        ("stats --state a", "-o dirnames"),
    ],
)
async def test_bash_completes_verbs_options_and_values(cli, typed, offered):
    script = (await cli("completion", "bash")).out
    press_tab = f"""
        compopt() {{ echo "$@"; }}
        COMP_WORDS=(cachedaemon {typed}) COMP_CWORD={len(typed.split())}
        _cachedaemon_completion cachedaemon; echo "${{COMPREPLY[@]}}"
    """
    path = f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"
    answer = subprocess.check_output(
        ["bash", "-c", script + press_tab], env=os.environ | {"PATH": path}, text=True
    )
    assert answer.strip() == offered


@pytest.mark.parametrize("shell", ["zsh", "fish"])
async def test_other_shells_get_a_script_of_their_own(cli, shell):
    assert f"_CACHEDAEMON_COMPLETE={shell}_complete" in (await cli("completion", shell)).out
