import re
import shutil
import subprocess
from pathlib import Path

import aiohttp
import pytest

from tests.namespaces import run_isolated

RULES = Path(__file__).parents[2] / "config/alerts.yml"
needs_prometheus = pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus")


@needs_prometheus
def test_prometheus_scrapes_every_role_and_the_bytes_agree_with_the_interfaces():
    run_isolated("tests.network.scraping")


@needs_prometheus
def test_promtool_accepts_the_rules():
    checked = subprocess.run(["promtool", "check", "rules", RULES], capture_output=True, text=True)
    assert "SUCCESS" in checked.stdout, checked.stderr


async def fetch(node, route):
    async with aiohttp.request("GET", f"http://{node.settings.metrics}/{route}") as response:
        return response.status, await response.text()


async def test_the_rules_name_only_real_metrics_and_no_label_holds_a_name(rig):
    rig.publish({"secret-file": b"x"})
    origin = await rig.origin(metrics=rig.address())
    relay = await rig.relay(metrics=rig.address(), name="secret-relay")
    device = await rig.device(metrics=rig.address(), name="secret-device", relay=relay.address)
    await device.get("secret-file")
    text = "".join([(await fetch(node, "metrics"))[1] for node in (origin, relay, device)])
    assert set(re.findall(r"cachedaemon_\w+", RULES.read_text())) <= set(re.findall(r"\w+", text))
    assert "secret" not in text


async def test_a_device_without_its_origin_is_healthy_but_not_ready(rig):
    origin = await rig.origin()
    device = await rig.device(metrics=rig.address())
    assert (await fetch(device, "ready"))[0] == 200
    await origin.stop()
    await rig.until(lambda: not device.stats().ready)
    assert [(await fetch(device, route))[0] for route in ("health", "ready")] == [200, 503]
