"""The probes: pings, which a neighbour's kernel answers with the DSCP that they came with."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import suppress

from dsdvd.linux import bpf, packets
from dsdvd.linux.sockets import (
    BEST_EFFORT,
    FAMILIES,
    VOICE,
    arrival_time,
    host_text,
    set_priority,
    stamp_arrivals,
)
from dsdvd.protocol.addresses import Address, family_of

_ICMP_AT = {4: 20, 6: 0}  # In what a raw socket reads.
_READS = 16


class Echoes:
    def __init__(self, interface: str) -> None:
        self._interface = interface
        self._identifier = os.urandom(2)
        self._sockets: dict[int, socket.socket] = {}

    def close(self) -> None:
        for sock in self._sockets.values():
            sock.close()

    def send(self, to: Address, number: int, *, ahead: bool) -> None:
        """Unless `ahead`, it waits among the bulk traffic in spite of its DSCP."""
        family = family_of(to)
        request = packets.echo_request(family, self._identifier + number.to_bytes(2))
        with suppress(OSError):  # As good as lost.
            sock = self._sockets.get(family) or self._open(family)
            set_priority(sock, VOICE if ahead else BEST_EFFORT)
            sock.sendto(request, (host_text(to), 0))

    def answers(self) -> Iterator[tuple[int, float]]:
        """The number of each, and when it arrived."""
        for family, sock in self._sockets.items():
            with suppress(OSError):
                for _ in range(_READS):
                    data, ancillary, _, _ = sock.recvmsg(_ICMP_AT[family] + 8, 64)
                    yield int.from_bytes(data[-2:]), arrival_time(ancillary) or time.monotonic()

    def _open(self, family: int) -> socket.socket:
        protocol = socket.IPPROTO_ICMP if family == 4 else socket.IPPROTO_ICMPV6
        kind, at = socket.SOCK_RAW | socket.SOCK_NONBLOCK, _ICMP_AT[family]
        sock = self._sockets[family] = socket.socket(FAMILIES[family], kind, protocol)
        reply = bpf.Field(at, bytes([packets.ECHO_REPLY[family]]))
        bpf.attach(sock, [[reply, bpf.Field(at + 4, self._identifier)]], keep=True)
        stamp_arrivals(sock)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self._interface.encode())
        if family == 4:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, packets.NETWORK_CONTROL)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, packets.NETWORK_CONTROL)
        return sock
