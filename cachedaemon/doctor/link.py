"""Whether multicast can flow, and has the buffers that it needs. Nothing is sent."""

import fcntl
import os
import socket
import struct
from collections.abc import Iterator

from cachedaemon.doctor.finding import Finding, from_line
from cachedaemon.doctor.patient import Patient
from cachedaemon.host.network.multicast import RECEIVE_BUFFER, interface_index, interface_with
from cachedaemon.host.units import format_size

_SIOCGIFFLAGS, _SIOCGIFMTU = 0x8913, 0x8921
_UP, _LOOPBACK, _MULTICAST = 0x1, 0x8, 0x1000
_LEAST_MTU = 1492
_SEND_BUFFER = 1 << 19
_USE_RELAY = "or use a relay"
_NO_PACKETS = "let UDP to the group and IGMP through firewalls and switches, or use a relay"


def check_multicast(patient: Patient, local_host: str | None) -> Iterator[Finding]:
    """`local_host` is the address by which a device reaches its origin."""
    if _shares_instead(patient):
        yield Finding("multicast", "ok", "not needed where devices share with their neighbours")
        return
    if not _may_use_multicast(patient):
        if patient.role == "origin" and not _has_relay(patient):
            text = "it is off and no relay has enrolled, so coding saves nothing"
            mend = f"give the devices --share, set multicast, {_USE_RELAY}"
            yield Finding("multicast", "warning", text, mend)
        else:
            yield Finding("multicast", "ok", "not needed with a relay")
        return
    interface_index(patient.setting("interface"))
    listen = patient.setting("listen")
    name = patient.setting("interface") or interface_with(listen.host if listen else local_host)
    if name:
        yield _interface(name)
    if not patient.running:
        mend = f"start the {patient.role}, and run this again"
        yield Finding("multicast", "warning", "only a running daemon tries the path", mend)
    elif patient.role == "origin":
        yield from _heard_by_devices(patient)
    else:
        yield _heard_here(patient)


def check_buffers(patient: Patient) -> Iterator[Finding]:
    if _shares_instead(patient) or not _may_use_multicast(patient):
        yield Finding("buffers", "ok", "TCP sizes its own")
        return
    sending = patient.role == "origin"
    key, wanted = ("wmem_max", _SEND_BUFFER) if sending else ("rmem_max", RECEIVE_BUFFER)
    granted = _granted(socket.SO_SNDBUF if sending else socket.SO_RCVBUF, wanted)
    text = f"a {'send' if sending else 'receive'} buffer may hold {format_size(granted)}"
    if granted >= wanted:
        yield Finding("buffers", "ok", text)
        return
    yield Finding(
        "buffers",
        "warning",
        f"{text}, and fast multicast needs {format_size(wanted)}",
        f"put net.core.{key}={wanted} in /etc/sysctl.d/cachedaemon.conf, run `sysctl --system`",
    )


def _may_use_multicast(patient: Patient) -> bool:
    if patient.role == "device":
        return not patient.setting("relay")
    return bool(patient.setting("multicast"))


def _shares_instead(patient: Patient) -> bool:
    """A device that is offered multicast and cannot hear it has a trouble that says so."""
    if patient.role == "device":
        return bool(patient.setting("share")) and patient.stats.get("link") != "multicast"
    if patient.role != "origin":
        return False
    devices = [each for each in patient.stats.get("devices", []) if each["role"] == "device"]
    sharing = sum(pool["devices"] for pool in patient.stats.get("pools", []))
    most_share = 2 * sharing > sum(not each["revoked"] for each in devices)
    return most_share and not patient.setting("multicast")


def _has_relay(patient: Patient) -> bool:
    return any(peer["role"] == "relay" for peer in patient.stats.get("devices", []))


def _interface(name: str) -> Finding:
    flags, mtu = _ask_interface(name, _SIOCGIFFLAGS, "H"), _ask_interface(name, _SIOCGIFMTU, "i")
    if not flags & _UP:
        return Finding("multicast", "failed", f"{name} is down", f"`ip link set {name} up`")
    if not flags & (_MULTICAST | _LOOPBACK):
        mend = f"`ip link set {name} multicast on`, {_USE_RELAY}"
        return Finding("multicast", "warning", f"{name} carries no multicast", mend)
    if mtu < _LEAST_MTU:
        mend = f"raise it to {_LEAST_MTU}, {_USE_RELAY}"
        return Finding("multicast", "warning", f"{name} has an MTU of only {mtu}", mend)
    if os.path.exists(f"/sys/class/net/{name}/wireless"):
        text = f"{name} is Wi-Fi, where multicast is slow and lossy"
        return Finding("multicast", "warning", text, f"use a cable, {_USE_RELAY}")
    return Finding("multicast", "ok", f"{name} can carry it")


def _heard_here(patient: Patient) -> Finding:
    link = patient.stats.get("link")
    if link == "multicast":
        return Finding("multicast", "ok", "the origin's packets arrive")
    if link != "https":
        mend = "run this again once it has connected"
        return Finding("multicast", "warning", "the device has yet to try the path", mend)
    text = "none is in use, so files come over HTTPS, uncoded"
    return Finding("multicast", "warning", text, f"set multicast on the origin, {_NO_PACKETS}")


def _heard_by_devices(patient: Patient) -> Iterator[Finding]:
    devices = [peer for peer in patient.stats.get("devices", []) if peer.get("link")]
    hearing = sum(device["link"] == "multicast" for device in devices)
    if devices:
        yield Finding("multicast", "ok", f"{hearing} of {len(devices)} connected devices hear it")
    if deaf := [device for device in devices if device["link"] == "https"]:
        others = f" and {len(deaf) - 1} more" if deaf[1:] else ""
        line = f"{deaf[0]['name']}{others}: {deaf[0].get('link_trouble') or 'on HTTPS'}"
        yield from_line("multicast", "warning", line, _NO_PACKETS)


def _ask_interface(name: str, request: int, layout: str) -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        answer = fcntl.ioctl(probe, request, struct.pack("16s24x", os.fsencode(name)))
    return int(struct.unpack_from(layout, answer, 16)[0])


def _granted(option: int, wanted: int) -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.setsockopt(socket.SOL_SOCKET, option, wanted)
        # The kernel reports twice what it grants, to cover its own bookkeeping.
        return probe.getsockopt(socket.SOL_SOCKET, option) // 2
