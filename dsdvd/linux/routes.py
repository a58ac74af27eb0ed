"""Kernel routes as netlink messages, and the socket that reports changes to the host."""

import socket
import struct
from collections.abc import Iterable
from typing import NamedTuple

from dsdvd.linux import bpf
from dsdvd.linux.netlink import (
    CREATE,
    EXCLUSIVE,
    FAMILIES,
    HEADER,
    REPLACE,
    U32,
    Netlink,
    Request,
    attribute,
    attributes,
)
from dsdvd.protocol.addresses import (
    Address,
    Prefix,
    family_of,
    from_bytes,
    length_of,
    network_of,
    to_bytes,
)

MAIN_TABLE, _LOCAL_TABLE, _LARGE_TABLE = 254, 255, 252
UNICAST, UNREACHABLE, THROW = 1, 7, 9
NEW_LINK, DELETE_LINK, DELETE_ADDRESS = 16, 17, 21
NEW_ROUTE, DELETE_ROUTE, _GET_ROUTE = 24, 25, 26

_ROUTE = struct.Struct("=BBBBBBBBI")
_DESTINATION, _INTERFACE, _GATEWAY, _METRIC, _SOURCE, _MULTIPATH, _TABLE = 1, 4, 5, 6, 7, 9, 15
_SCOPE_UNIVERSE, _SCOPE_LINK, _SCOPE_ANY = 0, 253, 255
_ONLINK, _DEAD_OR_NO_CARRIER, _CLONED = 0x4, 0x11, 0x200
# Links; then addresses, routes and sysctls, each for IPv4 and IPv6.
_HOST_GROUPS = (1, 5, 9, 7, 11, 24, 25)


class Slot(NamedTuple):
    """Where a route is filed, and whose it is."""

    table: int
    protocol: int
    metric: int


class Route(NamedTuple):
    prefix: Prefix
    slot: Slot
    kind: int = UNICAST
    interface: int = 0
    gateway: Address = 0
    source: Address = 0
    dead: bool = False
    multipath: bool = False


def add_request(route: Route, *, replace: bool) -> Request:
    """Without `replace`, fails if anyone has a route for the same prefix, table and metric."""
    on_link = route.kind == UNICAST and not route.gateway
    body = _identify(
        route, _SCOPE_LINK if on_link else _SCOPE_UNIVERSE, _ONLINK if route.gateway else 0
    )
    if route.interface:
        body += attribute(_INTERFACE, U32.pack(route.interface))
    if route.gateway:
        body += attribute(_GATEWAY, to_bytes(route.gateway))
    if route.source:
        body += attribute(_SOURCE, to_bytes(route.source))
    return Request(NEW_ROUTE, CREATE | (REPLACE if replace else EXCLUSIVE), body)


def delete_request(route: Route) -> Request:
    """Names the protocol number, so it cannot match someone else's route."""
    body = _identify(route, _SCOPE_ANY, 0)
    if route.gateway and family_of(route.prefix) == 6:
        # Or the kernel would also delete any next hop that someone has appended to ours.
        body += attribute(_GATEWAY, to_bytes(route.gateway))
    return Request(DELETE_ROUTE, 0, body)


def _identify(route: Route, scope: int, flags: int) -> bytes:
    prefix, (table, protocol, metric) = route.prefix, route.slot
    family = FAMILIES[family_of(prefix)]
    return (
        _ROUTE.pack(family, length_of(prefix), 0, 0, 0, protocol, scope, route.kind, flags)
        + attribute(_DESTINATION, to_bytes(prefix))
        + attribute(_TABLE, U32.pack(table))
        + attribute(_METRIC, U32.pack(metric))
    )


def parse_route(body: bytes) -> Route | None:
    """None for what is not a plain route by destination."""
    family, length, source_length, tos, table, protocol, _, kind, flags = _ROUTE.unpack_from(body)
    if family not in FAMILIES.values() or source_length or tos or flags & _CLONED:
        return None
    found = attributes(body, _ROUTE.size)
    destination = found.get(_DESTINATION) or bytes(4 if family == socket.AF_INET else 16)
    table, metric, interface = (
        U32.unpack(found[key])[0] if key in found else default
        for key, default in ((_TABLE, table), (_METRIC, 0), (_INTERFACE, 0))
    )
    return Route(
        network_of(from_bytes(destination), length),
        Slot(table, protocol, metric),
        kind,
        interface if kind == UNICAST else 0,  # IPv6 files the other kinds under lo.
        from_bytes(found.get(_GATEWAY, b"")),
        from_bytes(found.get(_SOURCE, b"")),
        bool(flags & _DEAD_OR_NO_CARRIER),
        _MULTIPATH in found,
    )


def dump_routes(netlink: Netlink) -> list[bytes]:
    """Unparsed, as parsing takes most of the time."""
    return netlink.dump(_GET_ROUTE, bytes(_ROUTE.size))


def without_owners(bodies: list[bytes], owners: Iterable[tuple[int, int]]) -> list[bytes]:
    """Leaves out these (table, protocol) pairs. All tables above 255 look alike here."""
    marks = {(table if table < 256 else _LARGE_TABLE, protocol) for table, protocol in owners}
    return [body for body in bodies if (body[4], body[5]) not in marks]


def open_host_events(writer: Netlink) -> Netlink:
    """Changes to links, addresses, sysctls and routes, but for those that `writer` makes."""
    events = Netlink(_HOST_GROUPS)
    ignored = []
    for kind in (NEW_ROUTE, DELETE_ROUTE):
        is_route = bpf.Field(4, struct.pack("=H", kind))
        ignored.append([is_route, bpf.Field(12, U32.pack(writer.port))])
        ignored.append([is_route, bpf.Field(HEADER.size + 4, bytes([_LOCAL_TABLE]))])
    bpf.attach(events.socket, ignored, keep=False)
    return events
