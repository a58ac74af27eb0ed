"""The kernel's neighbour discovery (ARP and NDP): its verdicts, and asking for one."""

import socket
import struct
from collections.abc import Iterable
from typing import NamedTuple

from dsdvd.linux import bpf
from dsdvd.linux.netlink import (
    CREATE,
    FAMILIES,
    HEADER,
    REPLACE,
    U32,
    Netlink,
    Request,
    attribute,
    attributes,
)
from dsdvd.protocol.addresses import Address, family_of, from_bytes, to_bytes

REACHABLE, STALE, DELAY, PROBE, FAILED, NO_ARP, PERMANENT = 0x2, 0x4, 0x8, 0x10, 0x20, 0x40, 0x80

_NEW, _GET = 28, 30
_GROUP = 3
_NEIGHBOR = struct.Struct("=BxxxIHBB")
_ADDRESS, _LINK_ADDRESS = 1, 2
_USE = 0x1


class NeighborEvent(NamedTuple):
    interface: int
    address: Address
    state: int


class NeighborTable:
    def __init__(self) -> None:
        self._requests = Netlink()
        self._events = Netlink([_GROUP])
        self.socket = self._events.socket
        self.watch(())

    def close(self) -> None:
        self._requests.close()
        self._events.close()

    def watch(self, links: Iterable[tuple[int, int]]) -> None:
        """Reports the kernel's own verdicts on these (family, interface) pairs only."""
        rules = [
            [
                bpf.Field(HEADER.size + 4, U32.pack(interface)),
                bpf.Field(HEADER.size + 8, struct.pack("=H", state)),
                bpf.Field(HEADER.size, bytes([FAMILIES[family]])),
                bpf.Field(4, struct.pack("=H", _NEW)),
                bpf.Field(12, bytes(4)),
            ]
            for family, interface in links
            for state in (REACHABLE, FAILED)
        ]
        bpf.attach(self.socket, rules, keep=True)

    def read(self) -> tuple[list[NeighborEvent], bool]:
        """The waiting events, and whether some were lost."""
        messages, overflowed = self._events.read()
        events = []
        for message in messages:
            family, interface, state, _, _ = _NEIGHBOR.unpack_from(message.body)
            if family in (socket.AF_INET, socket.AF_INET6):
                address = from_bytes(attributes(message.body, _NEIGHBOR.size)[_ADDRESS])
                events.append(NeighborEvent(interface, address, state))
        return events, overflowed

    def state(self, interface: int, address: Address) -> int:
        """0 if there is no entry."""
        body = self._requests.get(_GET, _entry(interface, address))
        return _NEIGHBOR.unpack_from(body)[2] if body else 0

    def confirm(self, interface: int, address: Address, mac: bytes) -> None:
        """Marks it reachable at this MAC address, unless the owner has fixed its entry."""
        if not self.state(interface, address) & (PERMANENT | NO_ARP):
            body = _entry(interface, address, state=REACHABLE)
            body += attribute(_LINK_ADDRESS, mac) + bytes(2)
            self._requests.write([Request(_NEW, CREATE | REPLACE, body)])

    def probe(self, interface: int, address: Address) -> None:
        """Checks a cached entry now, by unicast."""
        self._requests.write([Request(_NEW, REPLACE, _entry(interface, address, state=PROBE))])

    def resolve(self, interface: int, address: Address) -> None:
        """Looks for an unknown host by broadcast, as a packet for it would."""
        body = _entry(interface, address, flags=_USE)
        self._requests.write([Request(_NEW, CREATE | REPLACE, body)])


def _entry(interface: int, address: Address, state: int = 0, flags: int = 0) -> bytes:
    header = _NEIGHBOR.pack(FAMILIES[family_of(address)], interface, state, flags, 0)
    return header + attribute(_ADDRESS, to_bytes(address))
