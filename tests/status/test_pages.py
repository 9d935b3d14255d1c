"""Both pages in headless Chromium, against live daemons."""

import asyncio
import os
import re

import pytest

from benchmarks.testbed.real_players import BROWSER_FLAGS
from cachedaemon.coding.policy import Policy
from cachedaemon.host.admin.owner_link import owner_link
from cachedaemon.host.settings.off_peak import NIGHT
from tests.rig import PATIENCE, noise

playwright = pytest.importorskip("playwright.async_api")
expect = playwright.expect
expect.set_options(timeout=PATIENCE * 1000)

CHROMIUM = "/usr/bin/chromium"
FILE = "<img src=x onerror=alert(1)>"
DEVICE = "<marquee>"
PHONE = {"width": 360, "height": 740}

pytestmark = pytest.mark.skipif(not os.path.exists(CHROMIUM), reason="needs Chromium")


@pytest.fixture
async def page():
    """The test fails if a script throws, or if the page breaks its own security policy."""
    faults = []
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=BROWSER_FLAGS)
        page = await browser.new_page()
        page.set_default_timeout(PATIENCE * 1000)
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        yield page
        await browser.close()
    assert not faults


async def check_looks(page):
    assert await page.locator("img, marquee").count() == 0
    await page.set_viewport_size(PHONE)
    assert await page.evaluate("() => document.documentElement.scrollWidth") <= PHONE["width"]
    grounds = set()
    for scheme in ("light", "dark"):
        await page.emulate_media(color_scheme=scheme)
        grounds.add(await page.evaluate("() => getComputedStyle(document.body).backgroundColor"))
    assert len(grounds) == 2


async def test_the_origins_page_follows_a_delivery_and_an_outage(rig, page):
    rig.publish({FILE: noise(1 << 20), "other": noise(1 << 20, 1)})
    origin = await rig.origin(
        status=rig.address(), delivery=Policy.XOR, gather=PATIENCE, max_delay=PATIENCE
    )
    relay = await rig.relay()
    devices = [
        await rig.device(name=name, relay=relay.address, cache_size=1 << 20)
        for name in (DEVICE, "well")
    ]
    await asyncio.gather(*(device.fill() for device in devices))

    await page.goto(origin.stats().status_page)
    await page.get_by_label("Token").fill("wrong é")
    await page.keyboard.press("Enter")
    await expect(page.get_by_text("not this daemon's token")).to_be_visible()
    await page.keyboard.insert_text((rig.origin_state / "status-token").read_text())
    await page.keyboard.press("Enter")
    await expect(page.locator("#rounds")).to_contain_text("No rounds yet")

    await asyncio.gather(devices[0].get(FILE), devices[1].get("other"))
    await expect(page.locator("#rounds tbody tr").first).to_be_visible()
    await expect(page.locator("#tiles")).to_contain_text(re.compile(r"\d+% less"))
    await expect(page.locator("#savings")).to_contain_text(re.compile(r"less headers\d+\skB"))
    for line in ("sent", "ordinary"):
        await expect(page.locator(f"#chart .edge.{line}")).to_have_attribute("d", re.compile("^M"))
    await page.locator("#chart").press("ArrowLeft")
    await expect(page.locator("#legend")).to_contain_text("bit/s")

    rows = page.locator("#devices tbody tr")
    await expect(rows.first).to_contain_text(DEVICE)
    await devices[1].restart(relay=rig.address())
    await expect(rows.first).to_contain_text(re.compile("well.*Trouble"))
    await page.get_by_label("Find a device").fill("MARQ")
    await expect(rows).to_have_count(1)
    await check_looks(page)

    await origin.stop()
    await expect(page.locator("#unreachable")).to_contain_text("does not answer")
    await origin.start()
    await expect(page.locator("#unreachable")).to_be_hidden()


async def test_the_devices_page_finds_and_gets_files_by_keyboard(rig, page):
    many = {f"many/{number:02}": b"x" for number in range(30)}
    lure = b"<!doctype html><title>A page from the catalog</title>"
    rig.publish(
        {FILE: noise(300_000), "Cafe\u0301/" + "w" * 200: b"long", "lure.html": lure, **many}
    )
    origin = await rig.origin()
    device = await rig.device(
        name=DEVICE, status=rig.address(), gateway=rig.address(), off_peak=NIGHT
    )
    url = f"http://{device.settings.status}/"
    await page.goto(owner_link(url, device.settings.state))
    rows = page.locator("#files tbody tr")
    await expect(page.get_by_role("heading", level=1)).to_have_text(DEVICE)
    await expect(page.locator("#tiles")).to_contain_text("01:00-06:00")
    await expect(rows).to_have_count(4)
    await check_looks(page)
    await page.get_by_role("button", name="many/", exact=True).click()
    await expect(rows).to_have_count(25)
    await page.get_by_role("button", name="Next").click()
    await expect(rows).to_have_count(5)
    await page.get_by_role("button", name="Catalog").click()
    await expect(rows).to_have_count(4)

    await page.keyboard.press("/")
    await page.keyboard.type("ONERROR img")
    await expect(rows).to_have_count(1)
    await page.keyboard.press("Tab")
    await page.keyboard.press("Enter")
    await expect(page.locator(":focus")).to_have_text("Open")
    assert device.files() == rig.files(FILE)

    # A file in the way of its folder makes it fail.
    (device.settings.output / "Cafe\u0301").touch()
    await page.get_by_label("Search the catalog").fill("café")
    await expect(rows).to_contain_text(["www"])
    await rows.get_by_role("button").click()
    await expect(page.locator("#transfers")).to_contain_text("Failed")
    await expect(rows.locator(".problem")).to_be_visible()
    (device.settings.output / "Cafe\u0301").unlink()
    await rows.get_by_role("button", name="Retry").click()
    await expect(rows).to_contain_text(["Open"])

    await origin.stop()
    await page.get_by_label("Search the catalog").fill("many/07")
    await page.get_by_role("button", name="Get many/07").click()
    await expect(rows.get_by_role("progressbar")).to_be_visible()
    await page.get_by_role("button", name="Cancel many/07").click()
    await expect(page.get_by_role("button", name="Get many/07")).to_be_visible()
    await origin.start()
    await rig.until(lambda: device.stats().ready)

    # The gateway is the same site to a browser, but its pages are other people's.
    await page.goto(f"{device.daemon.gateway_url}lure.html")
    async with page.expect_response(f"{url}api/status") as refused:
        await page.evaluate("url => { location = url }", f"{url}api/status")
    assert (await refused.value).status == 403
    assert "many/07" not in device.files()


async def check_guarded(page, url, state, routes):
    token = {"Authorization": f"Bearer {(state / 'status-token').read_text().strip()}"}
    for route in routes:
        for headers, status in (({}, 401), (token | {"Origin": "http://other.example"}, 403)):
            reply = await page.request.post(
                f"{url}api/{route}", data={"path": "a"}, headers=headers
            )
            assert reply.status == status


async def test_a_devices_files_are_paused_opened_and_removed(rig, page):
    rig.publish({"a.txt": b"plain", "a.txt.gz": b"other", "b.html": b"<script>1</script>"})
    origin = await rig.origin()
    device = await rig.device(status=rig.address(), sync=("*.gz",))
    url = f"http://{device.settings.status}/"
    await page.goto(owner_link(url, device.settings.state))
    page.on("dialog", lambda dialog: dialog.accept())

    async def press(name):
        await page.get_by_role("button", name=name, exact=True).click()

    await rig.until(device.files)
    await origin.stop()
    for name in ("Get a.txt", "Pause a.txt", "Pause syncing"):
        await press(name)
    await rig.until(lambda: device.stats().sync == device.stats().downloads[0].state == "paused")
    await origin.start()
    for name in ("Resume syncing", "Resume a.txt", "Get b.html"):
        await press(name)
    async with page.context.expect_page() as opened:
        await press("Open a.txt")
    await expect((await opened.value).locator("body")).to_have_text("plain")
    link = (await opened.value).url
    async with page.expect_response(f"{url}api/open") as answer:
        await press("Open b.html")
    script = await page.request.get(url + (await (await answer.value).json())["url"])
    assert script.headers["content-disposition"] == "attachment"
    await check_looks(page)

    await press("Remove a.txt.gz")
    await expect(page.locator("#files .problem")).to_contain_text("would come back")
    await press("Remove a.txt")
    await rig.until(lambda: sorted(device.files()) == ["a.txt.gz", "b.html"])
    for ended in (link, f"{url}file/guess/b.html"):
        assert (await page.request.get(ended)).status == 404
    routes = ("get", "drop", "pause", "resume", "open", "remove")
    await check_guarded(page, url, device.settings.state, routes)


async def test_the_origins_page_invites_renames_and_revokes(rig, page):
    origin = await rig.origin(status=rig.address())
    url = origin.stats().status_page
    await page.goto(owner_link(url, rig.origin_state))
    page.on("dialog", lambda dialog: dialog.accept(DEVICE))
    await page.get_by_label("Devices", exact=True).fill("3")
    await page.get_by_role("button", name="Make an invite").click()
    device = await rig.device(
        name="old", invite=await page.locator("#new-invite code").inner_text()
    )
    await expect(page.locator("#invites tbody td").nth(1)).to_have_text("2")
    await page.get_by_role("button", name="Rename old").click()
    await expect(page.locator("#devices")).to_contain_text(DEVICE)
    await check_looks(page)
    await page.get_by_role("button", name="Cancel invite").click()
    await expect(page.locator("#invites")).to_contain_text("No invite is open")
    await page.get_by_role("button", name=f"Revoke {DEVICE}").click()
    await rig.until(lambda: any("revoked" in trouble for trouble in device.stats().troubles))
    routes = ("create_invite", "cancel_invite", "rename", "revoke")
    await check_guarded(page, url, rig.origin_state, routes)
