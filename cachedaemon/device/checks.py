"""What a device refuses to start on. The daemon, `--check` and `doctor` all ask here."""

import os

from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.store.mount_guard import MountGuard
from cachedaemon.errors import UserError
from cachedaemon.host.network.multicast import interface_index
from cachedaemon.host.storage.identity import check_invites
from cachedaemon.host.storage.state_folder import why_not_makeable
from cachedaemon.protocol.invite import parse_invite
from cachedaemon.protocol.limits import MAX_NETWORKS


def check_settings(settings: DeviceSettings) -> None:
    interface_index(settings.interface)
    if len(settings.share_network) > MAX_NETWORKS:
        raise UserError(f"--share-network: give at most {MAX_NETWORKS} subnets")
    output = settings.output.resolve()
    for folder in filter(None, (settings.state, settings.cache_dir, settings.trash_dir)):
        # A catalog path could otherwise name the device's own key or cache.
        if output == folder.resolve():
            raise UserError(
                f"{output} cannot be both the output folder and hold the device's state"
            )


def check_start(settings: DeviceSettings) -> None:
    """Also what the daemon finds only as it opens its files. This makes none of them."""
    invites = list(map(parse_invite, settings.invite))
    check_settings(settings)
    for purpose, folder in (("cache", settings.cache_dir), ("output", settings.output)):
        if not folder:
            continue
        if absent := MountGuard(folder, settings.state, purpose).absent_disk():
            # A device starts without its output's disk, and waits for it.
            if purpose == "cache":
                raise UserError(absent)
        elif reason := why_not_makeable(folder):
            raise UserError(f"cannot use the {purpose} folder {folder}: {reason}; give another")
    if log := settings.gateway and settings.gateway_log:
        if os.path.exists(log):
            usable = not log.is_dir() and os.access(log, os.W_OK)
        elif log.parent in (settings.state, settings.output, settings.cache_dir):
            usable = True
        else:
            usable = log.parent.is_dir() and os.access(log.parent, os.W_OK)
        if not usable:
            raise UserError(f"cannot write {log}; check --gateway-log")
    check_invites(settings.state, invites)
