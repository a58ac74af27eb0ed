"""Kernel routes as netlink messages, and the socket that reports changes to the host."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from pyroute2.iproute.linux import DEFAULT_TABLE
from pyroute2.netlink import NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE, nlmsg, rtnl
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import RTNH_F_DEAD, RTNH_F_LINKDOWN, RTNH_F_ONLINK, rtmsg

from dsdvd.linux import bpf
from dsdvd.linux.interfaces import is_running
from dsdvd.linux.netlink import Message, Netlink, field, peek, request
from dsdvd.linux.sockets import FAMILIES, host_address, host_text
from dsdvd.protocol.addresses import IPV6, Address, Prefix, family_of, length_of, network_of

MAIN_TABLE: int = DEFAULT_TABLE
UNICAST: int = rtnl.rt_type["unicast"]
ROUTE_UNREACHABLE: int = rtnl.rt_type["unreachable"]
THROW: int = rtnl.rt_type["throw"]

LOCAL_TABLE, _CLONED = 255, 0x200  # pyroute2 has no names for these.
_NAME_THE_TABLE = 0x1000
_LINK_FLAGS = 24  # Its offset, as the header has a field of the same name.
_HEADER, _DESTINATION = 16, 40  # The kernel puts RTA_DST second, after RTA_TABLE.
_DESTINATION_SIZES = {struct.pack("HH", 4 + size, 1): size for size in (4, 16)}  # By its header.
_HOST_GROUPS = [rtnl.RTNLGRP_LINK] + [
    getattr(rtnl, f"RTNLGRP_IPV{family}_{subject}")
    for family in FAMILIES
    for subject in ("IFADDR", "ROUTE", "RULE", "NETCONF")
]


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


class _AllRoutes(nlmsg):  # type: ignore[misc]
    """Of every family, where an `rtmsg` would ask for IPv4's."""

    fields = rtmsg.fields


def add_request(route: Route, *, replace: bool) -> Message:
    """Without `replace`, fails if anyone has a route for the same prefix, table and metric."""
    scope = "link" if route.kind == UNICAST and not route.gateway else "universe"
    flags = NLM_F_CREATE | (NLM_F_REPLACE if replace else NLM_F_EXCL)
    message = _request(route, rtnl.RTM_NEWROUTE, flags, scope)
    if route.interface:
        message["attrs"].append(("RTA_OIF", route.interface))
    if route.gateway:
        message["flags"] = RTNH_F_ONLINK
        message["attrs"].append(("RTA_GATEWAY", host_text(route.gateway)))
    if route.source:
        message["attrs"].append(("RTA_PREFSRC", host_text(route.source)))
    return message


def delete_request(route: Route) -> Message:
    """Names the protocol number, so it cannot match someone else's route."""
    message = _request(route, rtnl.RTM_DELROUTE, 0, "nowhere")
    if route.gateway and family_of(route.prefix) == 6:
        # Or the kernel would also delete any next hop that someone has appended to ours.
        message["attrs"].append(("RTA_GATEWAY", host_text(route.gateway)))
    return message


def _request(route: Route, kind: int, flags: int, scope: str) -> Message:
    prefix, (table, protocol, metric) = route.prefix, route.slot
    return request(
        rtmsg(),
        kind,
        flags,
        family=FAMILIES[family_of(prefix)],
        dst_len=length_of(prefix),
        proto=protocol,
        scope=rtnl.rt_scope[scope],
        type=route.kind,
        attrs=[("RTA_DST", host_text(prefix)), ("RTA_TABLE", table), ("RTA_PRIORITY", metric)],
    )


def parse_route(message: Message) -> Route | None:
    """None for what is not a plain route by destination."""
    family, flags = message["family"], message["flags"]
    if family not in FAMILIES.values() or message["src_len"] or message["tos"] or flags & _CLONED:
        return None
    found = {slot[0]: slot for slot in message["attrs"]}  # Each is decoded when it is read.

    def value(name: str, default: int = 0) -> int:
        decoded = found[name][1] if name in found else default
        return host_address(decoded) if isinstance(decoded, str) else decoded

    return Route(
        network_of(value("RTA_DST", IPV6 * (family == FAMILIES[6])), message["dst_len"]),
        Slot(value("RTA_TABLE", message["table"]), message["proto"], value("RTA_PRIORITY")),
        message["type"],
        value("RTA_OIF") if message["type"] == UNICAST else 0,  # IPv6 files the rest under lo.
        value("RTA_GATEWAY"),
        value("RTA_PREFSRC"),
        bool(flags & (RTNH_F_DEAD | RTNH_F_LINKDOWN)),
        "RTA_MULTIPATH" in found,
    )


def read_route(data: bytes) -> Route | None:
    """`parse_route` for an undecoded message.

    Decoding takes 0.2 ms, so it is done once for all routes that differ only in destination.
    """
    size = _DESTINATION_SIZES.get(data[_DESTINATION - 4 : _DESTINATION], 0)
    end = _DESTINATION + size
    route = _decode(data[_HEADER:_DESTINATION] + bytes(size) + data[end:])
    if route is None or not size:
        return route
    return Route(route.prefix | int.from_bytes(data[_DESTINATION:end]), *route[1:])


@lru_cache(1024)
def _decode(body: bytes) -> Route | None:
    message = rtmsg(struct.pack("I12x", _HEADER + len(body)) + body)
    message.decode()
    return parse_route(message)


def dump_routes(netlink: Netlink) -> Iterator[Route | None]:
    """As they were at the call, however slowly they are read."""
    return map(read_route, netlink.snapshot(request(_AllRoutes(), rtnl.RTM_GETROUTE, NLM_F_DUMP)))


def look_up(netlink: Netlink, address: Address, mark: int = 0) -> Route | None:
    """How the kernel would send a packet of this host's, by all its rules and tables."""
    family, attrs = FAMILIES[family_of(address)], [("RTA_DST", host_text(address))]
    question = request(rtmsg(), rtnl.RTM_GETROUTE, family=family, attrs=attrs)
    question["attrs"].append(("RTA_MARK", mark))
    question.update(dst_len=length_of(address), flags=_NAME_THE_TABLE)
    if (answer := netlink.get(question)) is None:
        return None
    answer.update(flags=0, src_len=0)  # It is marked as a cached copy.
    return parse_route(answer)


def open_host_events(writer: Netlink) -> Netlink:
    """Changes to links, addresses, sysctls, rules and routes, but for those that `writer` makes."""
    events = Netlink(_HOST_GROUPS)
    ignored = [
        [field(rtmsg, "type", kind), dull]
        for kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE)
        for dull in (field(rtmsg, "pid", writer.port), field(rtmsg, "table", LOCAL_TABLE))
    ]
    bpf.attach(events.socket, ignored, keep=False)
    return events


class HostEvent(NamedTuple):
    """With none of these set, something else about the host has changed."""

    is_route: bool = False
    route: Route | None = None
    deleted: bool = False
    link_down: int = 0  # The interface's index.


def read_host_event(data: bytes) -> HostEvent:
    kind = peek(rtmsg, "type", data)
    if kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE):
        return HostEvent(True, read_route(data), kind == rtnl.RTM_DELROUTE)
    if kind in (rtnl.RTM_NEWLINK, rtnl.RTM_DELLINK):
        (flags,) = struct.unpack_from("I", data, _LINK_FLAGS)
        return HostEvent(link_down=0 if is_running(flags) else peek(ifinfmsg, "index", data))
    return HostEvent()
