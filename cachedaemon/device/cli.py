"""`cachedaemon run`."""

from contextlib import AbstractAsyncContextManager

from cachedaemon.device.gateway.options import CACHE_CONTROL, SITE
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.monitoring_options import WITH_STATUS_PAGE
from cachedaemon.host.settings.options import Setting, daemon_command
from cachedaemon.host.settings.patterns import PATTERN


def _check(settings: DeviceSettings) -> None:
    from cachedaemon.device.checks import check_start

    check_start(settings)


@daemon_command(
    "device",
    DeviceSettings,
    Setting(
        "invite", kinds.many(kinds.INVITE), "From `origin invite`, of each edge. For the first run."
    ),
    Setting("origin", kinds.many(kinds.ORIGIN), "The origin's new address, if it has moved."),
    Setting("output", kinds.FOLDER, "Where delivered files go."),
    Setting("cache_size", kinds.SIZE, "The most content to cache, like 500MB or 2GiB."),
    Setting("off_peak", kinds.SCHEDULE, "When to fill, in local time; or always, or never."),
    Setting("name", kinds.NAME, "What the origin calls this device."),
    Setting("interface", kinds.text("NAME"), "The network interface that hears multicast."),
    Setting("relay", kinds.ADDRESS, "Take packets from this relay."),
    Setting("link_wait", kinds.TIME, "How long to wait for multicast or a relay that has stopped."),
    Setting("fill_rate", kinds.RATE, "The fastest to fill, like 10Mbit. Default: no limit."),
    Setting("fill_budget", kinds.SIZE, "The most to fetch each night. Default: no limit."),
    Setting("reserve", kinds.SIZE, "Free disk that filling leaves. Default: 5%, up to 1GiB."),
    Setting("cache_dir", kinds.FOLDER, "Keep the cache and unfinished files here, not in --state."),
    Setting("sync", kinds.many(PATTERN), "Keep matching files current, like films/ or *.pdf."),
    Setting("trash_time", kinds.TIME, "How long to keep synced files that leave the catalog."),
    Setting("trash_dir", kinds.FOLDER, "Keep those files here, not in --state."),
    Setting("gateway", kinds.LOOPBACK_ADDRESS, "Serve the catalog over HTTP, at /files/."),
    Setting("gateway_host", kinds.many(kinds.text("NAME")), "A name that the gateway answers to."),
    Setting("gateway_cors", kinds.many(SITE), "A web site whose scripts may read it, or *."),
    Setting("gateway_cache_control", kinds.many(CACHE_CONTROL), "Like *.ts=max-age=3600."),
    Setting("gateway_keep", kinds.SIZE, "The most to keep of files that only it fetched."),
    Setting("gateway_log", kinds.FILE, "Append each of its requests to this access log."),
    Setting("share", kinds.PUBLIC_ADDRESS, "Share with the devices on this local network."),
    Setting("share_rate", kinds.RATE, "The most to give them, like 100Mbit. Default: no limit."),
    Setting("share_network", kinds.many(kinds.NETWORK), "Another subnet that counts as local."),
    *WITH_STATUS_PAGE,
    check=_check,
)
def run(settings: DeviceSettings) -> AbstractAsyncContextManager[object]:
    """Run a device: keep a cache, and receive files."""
    from cachedaemon.device.daemon import run_device

    return run_device(settings)
