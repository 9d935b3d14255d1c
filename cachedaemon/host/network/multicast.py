"""UDP multicast sockets, IPv4 and IPv6, that move many datagrams in one system call."""

import errno
import ipaddress
import mmap
import socket
import struct
from array import array
from collections.abc import Mapping, Sequence
from contextlib import suppress

import ifaddr

from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.network.packet_filter import INSTRUCTION, program_for
from cachedaemon.host.network.subnets import bare_host, own_addresses
from cachedaemon.kernels import system_calls

# Linux has these, but not every Python names them.
_UDP_SEGMENT, _UDP_GRO = 103, 104
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _NEVER_FRAGMENT = 10, 23, 2
_SO_ATTACH_FILTER, _SO_RCVBUFFORCE, _SO_MEMINFO = 26, 33, 55
_MEMORY_FACTS = struct.Struct("32xI")
_MAX_BATCH_BYTES, _MAX_BATCH_DATAGRAMS = 65_000, 64
# A third of a second at 100 Mbit, so that a pause for the disk loses nothing.
RECEIVE_BUFFER = 4 << 20


def interface_addresses() -> dict[str, list[str]]:
    """The addresses of each interface, IPv4 first."""
    return {
        str(adapter.name).partition(":")[0]: [
            ip.ip if isinstance(ip.ip, str) else ip.ip[0]
            for ip in sorted(adapter.ips, key=lambda ip: ip.is_IPv6)
        ]
        for adapter in reversed(list(ifaddr.get_adapters()))
    }


def interface_with(host: str | None) -> str | None:
    """The interface that has this local address."""
    host = bare_host(host)
    if host.startswith("127."):
        host = "127.0.0.1"
    return next((name for name, hosts in interface_addresses().items() if host in hosts), None)


def interface_toward(peer_host: str | None, local_host: str | None) -> str | None:
    """The interface by which a connection came in. An invite names one address, so a peer on
    another interface's subnet may well have connected to that address."""
    addressed = interface_with(local_host)
    try:
        peer = ipaddress.ip_address(bare_host(peer_host))
    except ValueError:
        return addressed
    subnets = [
        (own.network.prefixlen, name == addressed, name)
        for name, own in own_addresses()
        if peer in own.network
    ]
    return max(subnets)[2] if subnets else addressed


def interface_index(name: str | None) -> int:
    try:
        return socket.if_nametoindex(name) if name else 0
    except OSError:
        names = ", ".join(name for _, name in socket.if_nameindex())
        raise UserError(f"there is no network interface {name!r}; choose from {names}") from None


def _family(group: Address) -> socket.AddressFamily:
    with suppress(ValueError):
        address = ipaddress.ip_address(group.host)
        if address.is_multicast and group.port:
            return socket.AF_INET if address.version == 4 else socket.AF_INET6
    raise UserError(f"{group} is not a multicast group and port; try 239.255.42.1:4242")


class MulticastSender:
    def __init__(self, group: Address, hops: int) -> None:
        self._group = group
        self._socket = socket.socket(_family(group), socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 19)
        self._batching = True
        self._ipv4 = self._socket.family == socket.AF_INET
        if self._ipv4:
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, hops)
            self._socket.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
        else:
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, hops)
            self._socket.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _NEVER_FRAGMENT)

    def aim(self, interface: str | None) -> None:
        index = interface_index(interface)
        if self._ipv4:
            request = struct.pack("8xi", index)
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
        else:
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)

    def send(self, packets: Sequence[bytes]) -> int:
        """Sends the first few packets and says how many. Raises BlockingIOError if it is full."""
        size, count = len(packets[0]), 1
        most = min(len(packets), _MAX_BATCH_DATAGRAMS, _MAX_BATCH_BYTES // size)
        while self._batching and count < most and len(packets[count]) == size:
            count += 1
        if count == 1:
            self._socket.sendto(packets[0], self._group)
            return 1
        segment = [(socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size))]
        try:
            self._socket.sendmsg([b"".join(packets[:count])], segment, 0, self._group)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EIO, errno.ENOPROTOOPT, errno.EOPNOTSUPP):
                raise
            self._batching = False
            return 0
        return count

    def close(self) -> None:
        self._socket.close()


class MulticastReceiver:
    def __init__(self, group: Address, interface: str | None) -> None:
        family, index = _family(group), interface_index(interface)
        self.ipv4 = family == socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        # Untouched pages are free.
        self._scratch = memoryview(mmap.mmap(-1, system_calls.SCRATCH_BYTES))
        self._seats: Mapping[int, int] = {}
        self._drops = 0
        packed = socket.inet_pton(family, group.host)
        bound: tuple[str | int, ...]
        if family == socket.AF_INET:
            self._level, self._request = socket.IPPROTO_IP, packed + struct.pack("4xi", index)
            self._join, self._leave = socket.IP_ADD_MEMBERSHIP, socket.IP_DROP_MEMBERSHIP
            bound = group
        else:
            self._level, self._request = socket.IPPROTO_IPV6, packed + struct.pack("I", index)
            self._join, self._leave = socket.IPV6_JOIN_GROUP, socket.IPV6_LEAVE_GROUP
            bound = (*group, 0, index)
        try:
            self._open(bound)
        except OSError:
            self._socket.close()
            raise

    def _open(self, bound: tuple[str | int, ...]) -> None:
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        with suppress(OSError):  # with privileges, the system's ceiling does not apply
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, RECEIVE_BUFFER)
        with suppress(OSError):  # without it, datagrams come one by one
            self._socket.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
        self._socket.bind(bound)
        self._socket.setsockopt(self._level, self._join, self._request)

    @property
    def capacity(self) -> int:
        """About how many datagrams can wait. The kernel charges each for more than its size."""
        return self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2400

    def fileno(self) -> int:
        return self._socket.fileno()

    def rejoin(self) -> None:
        """Announces the membership afresh, for a switch that has forgotten it."""
        with suppress(OSError):
            self._socket.setsockopt(self._level, self._leave, self._request)
        self._socket.setsockopt(self._level, self._join, self._request)

    def keep_only(self, seats: Mapping[int, int]) -> None:
        """Has the kernel drop most of these rounds' packets that are not for these seats."""
        if seats != self._seats:
            self._seats, program = seats, array("B", program_for(seats))
            address, size = program.buffer_info()
            request = struct.pack("HP", size // INSTRUCTION.size, address)
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, request)

    def take_drops(self) -> int:
        """How many datagrams the kernel has dropped since the last call, for whatever reason."""
        before = self._drops
        with suppress(OSError, struct.error):
            facts = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMORY_FACTS.size)
            (self._drops,) = _MEMORY_FACTS.unpack(facts)
        return (self._drops - before) % (1 << 32)

    def datagrams(self, limit: int) -> list[bytes]:
        """About `limit` of those that wait."""
        return system_calls.datagrams(self._socket.fileno(), self._scratch, limit)

    def close(self) -> None:
        self._socket.close()
