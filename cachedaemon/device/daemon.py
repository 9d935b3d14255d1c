"""Starting and stopping a device."""

import asyncio
import logging
import os
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from cachedaemon.device.checks import check_settings
from cachedaemon.device.device import Device
from cachedaemon.device.gateway.access_log import AccessLog
from cachedaemon.device.gateway.file_answers import FileAnswers
from cachedaemon.device.gateway.server import Gateway
from cachedaemon.device.metrics import device_metrics
from cachedaemon.device.new_identity import take_up_new_identity
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.status.page import status_page
from cachedaemon.errors import UserError
from cachedaemon.host.admin.server import serve_admin
from cachedaemon.host.network.http_server import listening
from cachedaemon.host.service.monitoring import monitoring
from cachedaemon.host.service.process import Restart
from cachedaemon.host.storage.state_folder import claim
from cachedaemon.host.tasks import in_thread, running
from cachedaemon.protocol.invite import parse_invite

log = logging.getLogger(__name__)

_CHORE_SECONDS = 60
_DISK_SECONDS = 3.0


@asynccontextmanager
async def run_device(settings: DeviceSettings) -> AsyncIterator[Device]:
    invites = list(map(parse_invite, settings.invite))
    check_settings(settings)
    async with AsyncExitStack() as stack:
        stack.enter_context(claim(settings.state, "device"))
        take_up_new_identity(settings)
        device = Device(settings, invites, stack)
        if (trouble := device.output.trouble()) and "not mounted" not in trouble:
            raise UserError(trouble)
        # Entered first and so left last: whatever is cancelled below may still be placing files.
        await stack.enter_async_context(running(device.output.run()))
        if device.neighbourhood:
            await stack.enter_async_context(device.neighbourhood.open())
        chores = (_do_chores(device), _watch_disks(device), _restart_when_due(device))
        await stack.enter_async_context(running(*device.work(), *chores))
        await stack.enter_async_context(device.downloads.open(device.files.deliver))
        if settings.gateway:
            access_log = AccessLog(settings.gateway_log, device.troubles)
            await stack.enter_async_context(running(access_log.watch()))
            gateway = listening(_gateway(device, access_log).application(), settings.gateway)
            device.gateway_url = f"http://{await stack.enter_async_context(gateway)}/files/"
            log.info("the gateway is at %s", device.gateway_url)
        if settings.status:
            page = status_page(settings, device.files, device.stats)
            device.status_url = await stack.enter_async_context(page)
        await stack.enter_async_context(monitoring(settings.metrics, device.stats, device_metrics))
        await stack.enter_async_context(
            serve_admin(settings.state, device.stats, device.commands())
        )
        yield device


def _gateway(device: Device, access_log: AccessLog) -> Gateway:
    settings = device.settings
    files = FileAnswers(
        settings, device.local, device.dates, device.viewers, device.arriving, device.counters
    )
    return Gateway(settings, device.catalog, device.uplink, device.on_demand, files, access_log)


async def _watch_disks(device: Device) -> None:
    was_idle = False
    while True:
        device.troubles.set("output", device.output.trouble() or _unwritable(device.output.root))
        device.local.look_again()
        device.staging.expire_parts()
        await device.room.keep_reserve()
        await device.room.bound_gateway_files()
        # Without an origin, a transfer is only waiting to go on.
        idle = device.uplink.client is not None and not device.staging.transfers
        if idle and was_idle:
            await device.staging.clear_output()
        was_idle = idle
        await in_thread(device.staging.unfinished.measure)
        await asyncio.sleep(_DISK_SECONDS)


def _unwritable(output: Path) -> str | None:
    if os.access(output, os.W_OK | os.X_OK, effective_ids=True):
        return None
    return f"cannot write to the output folder {output}; give it to the daemon's user"


async def _do_chores(device: Device) -> None:
    while True:
        device.output.records.save()
        if device.catalog.manifest.version:
            device.staging.sweep()
        await in_thread(device.trash.expire, time.time())
        await asyncio.sleep(_CHORE_SECONDS)


async def _restart_when_due(device: Device) -> None:
    await device.restart_due.wait()
    await asyncio.sleep(0.1)  # Whoever asked gets its answer first.
    raise Restart
