"""A 32-bit machine's calendar may end in 2038, and a catalog's need not."""

import subprocess

import aiohttp

from cachedaemon.host.address import Address


async def test_a_file_dated_2100_is_served_and_delivered(rig):
    rig.publish({"late": b"bytes"})
    subprocess.run(["touch", "--date=2100-01-01T00:00Z", rig.catalog / "late"], check=True)
    await rig.origin()
    device = await rig.device(gateway=Address("127.0.0.1", 0))
    await device.get("late")
    assert device.files() == rig.files()
    async with aiohttp.ClientSession() as http:
        response = await http.get(device.stats().gateway + "late")
    assert response.headers["Last-Modified"] == "Fri, 01 Jan 2100 00:00:00 GMT"
