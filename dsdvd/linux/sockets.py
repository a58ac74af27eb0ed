"""UDP sockets: the protocol's on each link, and the one for questions between nodes."""

import socket
import struct
import time
from typing import NamedTuple

from dsdvd.linux import bpf
from dsdvd.linux.packets import NETWORK_CONTROL
from dsdvd.protocol.addresses import IPV6, Address, family_of, from_bytes, parse_address, to_bytes

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
BROADCAST = parse_address("255.255.255.255")
GROUP = parse_address("ff02::6473:6476")  # The group id spells "dsdv".
# Socket priorities. Wi-Fi drivers take 256 and up as an 802.1d priority, whatever a frame holds,
# and pfifo_fast reads the low bits.
BEST_EFFORT, VOICE = 256, 256 + 6

_IP_PKTINFO = 8
_FORCE = {socket.SO_SNDBUF: 32, socket.SO_RCVBUF: 33}
_TIMESTAMPNS, _TIMESPEC = 35, struct.Struct("ll")  # The form that every kernel has.
_BUFFER_SIZE = 1 << 20
_LOOPED_BACK = b"\0\0\0\5"


def enlarge_buffers(sock: socket.socket) -> None:
    for option, forced in _FORCE.items():
        try:
            sock.setsockopt(socket.SOL_SOCKET, forced, _BUFFER_SIZE)
        except PermissionError:  # In a user namespace, the system's maximum has to do.
            sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_SIZE)


def set_priority(sock: socket.socket, priority: int) -> None:
    """After IP_TOS, which resets it."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)


def stamp_arrivals(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, _TIMESTAMPNS, 1)


def arrival_time(ancillary: list[tuple[int, int, bytes]]) -> float | None:
    """When the kernel took a packet in, by the monotonic clock. Its stamp is by the wall clock."""
    for level, kind, data in ancillary:
        if (level, kind, len(data)) == (socket.SOL_SOCKET, _TIMESTAMPNS, _TIMESPEC.size):
            seconds, nanoseconds = _TIMESPEC.unpack(data)
            waited: float = (time.time_ns() - seconds * 10**9 - nanoseconds) / 1e9
            return time.monotonic() - waited if waited >= 0 else None
    return None


def packet_info(family: int, interface: int, source: Address = 0) -> list[tuple[int, int, bytes]]:
    """Ancillary data that fixes the interface, and perhaps the source, of what is sent."""
    if family == 4:
        info = struct.pack("=I4s4x", interface, to_bytes(source))
        return [(socket.IPPROTO_IP, _IP_PKTINFO, info)]
    info = struct.pack("=16sI", to_bytes(source | IPV6), interface)
    return [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info)]


def host_text(address: Address) -> str:
    return socket.inet_ntop(FAMILIES[family_of(address)], to_bytes(address))


def host_address(text: str) -> Address:
    """Many times quicker than `parse_address`, for text that the kernel wrote."""
    return from_bytes(socket.inet_pton(FAMILIES[6 if ":" in text else 4], text.partition("%")[0]))


class Datagram(NamedTuple):
    data: bytes
    source: Address
    to: Address | None  # None if it was for everyone.
    arrived_at: float | None


class LinkSocket:
    """Sends straight over the link, whatever the routing table says."""

    def __init__(
        self, name: str, index: int, address: Address, everyone: Address, port: int
    ) -> None:
        self._ipv4 = family_of(address) == 4
        self._port = port
        self._buffers = [memoryview(bytearray(0xFFFF))]
        self._everyone = (host_text(everyone), port)
        self._info = packet_info(family_of(address), index, address)
        family = FAMILIES[family_of(address)]
        self.socket = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            self._configure(name, index)
            self.socket.bind(("", port))
        except OSError:
            self.socket.close()
            raise

    def _configure(self, name: str, index: int) -> None:
        option = self.socket.setsockopt
        option(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
        enlarge_buffers(self.socket)
        stamp_arrivals(self.socket)
        if self._ipv4:
            option(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            option(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
            option(socket.IPPROTO_IP, socket.IP_TTL, 1)
            option(socket.IPPROTO_IP, socket.IP_TOS, NETWORK_CONTROL)
            option(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            bpf.attach(self.socket, [[bpf.Field(bpf.PACKET_TYPE, _LOOPED_BACK)]], keep=False)
        else:
            for key, value in (
                (socket.IPV6_V6ONLY, 1),
                (socket.IPV6_MULTICAST_LOOP, 0),
                (socket.IPV6_MULTICAST_HOPS, 1),
                (socket.IPV6_UNICAST_HOPS, 1),
                (socket.IPV6_TCLASS, NETWORK_CONTROL),
                (socket.IPV6_RECVPKTINFO, 1),
            ):
                option(socket.IPPROTO_IPV6, key, value)
            membership = struct.pack("=16sI", to_bytes(GROUP), index)
            option(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
        set_priority(self.socket, VOICE)

    def send(self, data: bytes, to: Address | None) -> None:
        target = self._everyone if to is None else (host_text(to), self._port)
        self.socket.sendmsg([data], self._info, 0, target)

    def receive(self) -> Datagram | None:
        try:
            size, ancillary, _, sender = self.socket.recvmsg_into(self._buffers, 128)
        except OSError:
            return None
        data, info = self._buffers[0][:size].tobytes(), ancillary[-1][2]
        arrived_at = arrival_time(ancillary)
        if self._ipv4:
            # The kernel names the local address that took it, and then the one in the header.
            to = from_bytes(info[8:]) if info[4:8] == info[8:] else None
            return Datagram(data, int.from_bytes(socket.inet_aton(sender[0])), to, arrived_at)
        to = None if info[0] == 0xFF else from_bytes(info[:16])
        return Datagram(data, host_address(sender[0]), to, arrived_at)


class Received(NamedTuple):
    data: bytes
    source: Address
    port: int
    to: Address
    interface: int


class RoutedSocket:
    """Sends by the routing table, like any program."""

    def __init__(self, family: int, port: int) -> None:
        self._family = family
        self.socket = socket.socket(FAMILIES[family], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            if family == 4:
                self.socket.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            else:
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            self.socket.bind(("", port))
        except OSError:
            self.socket.close()
            raise

    def send(self, data: bytes, source: Address, to: Address, port: int) -> None:
        self.socket.sendmsg([data], packet_info(self._family, 0, source), 0, (host_text(to), port))

    def receive(self) -> Received | None:
        try:
            data, ancillary, _, sender = self.socket.recvmsg(2048, 64)
        except OSError:
            return None
        if self._family == 4:
            interface, to = struct.unpack("=I4x4s", ancillary[0][2])
        else:
            to, interface = struct.unpack("=16sI", ancillary[0][2])
        return Received(data, host_address(sender[0]), sender[1], from_bytes(to), interface)
