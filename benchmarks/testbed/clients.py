"""Real package tools, cut off from this machine's settings, caches and proxies."""

import os
import sys
from pathlib import Path

from benchmarks.testbed.network import SYSTEM_PATH

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], SYSTEM_PATH])


def environment(home: Path) -> dict[str, str]:
    """The whole environment for a machine that has never installed anything."""
    home.mkdir(parents=True, exist_ok=True)
    (home / ".config/containers").mkdir(parents=True, exist_ok=True)
    (home / ".config/containers/registries.conf").touch()
    policy = '{"default": [{"type": "insecureAcceptAnything"}]}'
    (home / ".config/containers/policy.json").write_text(policy)
    return {
        "PATH": PATH,
        "HOME": str(home),
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "PIP_NO_COMPILE": "0",  # pip reads this one backwards: 0 means that it does not compile.
        "PIP_RETRIES": "0",
        "PIP_TARGET": str(home / "installed"),
        "UV_NO_CONFIG": "1",
        "UV_PYTHON_DOWNLOADS": "never",
        "npm_config_globalconfig": os.devnull,
        "npm_config_prefix": str(home),
        "npm_config_update_notifier": "false",
        "npm_config_fetch_retries": "0",
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "HF_HUB_DISABLE_UPDATE_CHECK": "1",
    }
