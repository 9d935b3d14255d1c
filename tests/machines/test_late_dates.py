"""A 32-bit machine's calendar may end in 2038, and a catalog's need not."""

import aiohttp
from msgspec.structs import replace

from cachedaemon.host.address import Address
from cachedaemon_origin.catalog.folder_source import FolderSource


async def test_a_file_dated_2100_is_served_and_delivered(rig, monkeypatch):
    scan = FolderSource.scan

    def scan_elsewhere(*arguments, **named):
        """This machine may be unable to give a file such a date."""
        listing = scan(*arguments, **named)
        listing.items = [replace(item, mtime_ns=4_102_444_800 * 10**9) for item in listing.items]
        return listing

    monkeypatch.setattr(FolderSource, "scan", scan_elsewhere)
    rig.publish({"late": b"bytes"})
    await rig.origin()
    device = await rig.device(gateway=Address("127.0.0.1", 0))
    await device.get("late")
    assert device.files() == {"late": b"bytes"}
    async with aiohttp.ClientSession() as http:
        response = await http.get(device.stats().gateway + "late")
    assert response.headers["Last-Modified"] == "Fri, 01 Jan 2100 00:00:00 GMT"
