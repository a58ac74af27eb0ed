"""Kernel routes as netlink messages, and the socket that reports changes to the host."""

from collections.abc import Iterable
from typing import NamedTuple

from pyroute2.iproute.linux import DEFAULT_TABLE
from pyroute2.netlink import NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE, nlmsg, rtnl
from pyroute2.netlink.rtnl.rtmsg import RTNH_F_DEAD, RTNH_F_LINKDOWN, RTNH_F_ONLINK, rtmsg

from dsdvd.linux import bpf
from dsdvd.linux.netlink import Message, Netlink, field, request
from dsdvd.linux.sockets import FAMILIES, host_address, host_text
from dsdvd.protocol.addresses import IPV6, Address, Prefix, family_of, length_of, network_of

MAIN_TABLE: int = DEFAULT_TABLE
UNICAST: int = rtnl.rt_type["unicast"]
ROUTE_UNREACHABLE: int = rtnl.rt_type["unreachable"]
THROW: int = rtnl.rt_type["throw"]

_LOCAL_TABLE, _LARGE_TABLE, _CLONED = 255, 252, 0x200  # pyroute2 has no names for these.
_NAME_THE_TABLE = 0x1000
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


class _Outline(nlmsg):  # type: ignore[misc]
    """A route without its attributes, whose decoding takes most of the time."""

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
    if isinstance(message, _Outline):
        message = rtmsg(message.data, offset=message.offset)
        message.decode()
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


def dump_routes(netlink: Netlink) -> list[Message]:
    """In outline, for `without_owners` and `parse_route`."""
    return netlink.dump(request(_Outline(), rtnl.RTM_GETROUTE, NLM_F_DUMP), rtnl.RTM_NEWROUTE)


def look_up(netlink: Netlink, address: Address) -> Route | None:
    """How the kernel would send a packet of this host's, by all its rules and tables."""
    family, attrs = FAMILIES[family_of(address)], [("RTA_DST", host_text(address))]
    question = request(rtmsg(), rtnl.RTM_GETROUTE, family=family, attrs=attrs)
    question.update(dst_len=length_of(address), flags=_NAME_THE_TABLE)
    if (answer := netlink.get(question)) is None:
        return None
    answer.update(flags=0, src_len=0)  # It is marked as a cached copy.
    return parse_route(answer)


def without_owners(messages: list[Message], owners: Iterable[tuple[int, int]]) -> list[Message]:
    """Leaves out these (table, protocol) pairs. All tables above 255 look alike here."""
    marks = {(table if table < 256 else _LARGE_TABLE, protocol) for table, protocol in owners}
    return [message for message in messages if (message["table"], message["proto"]) not in marks]


def open_host_events(writer: Netlink) -> Netlink:
    """Changes to links, addresses, sysctls, rules and routes, but for those that `writer` makes."""
    events = Netlink(_HOST_GROUPS)
    ignored = [
        [field(rtmsg, "type", kind), dull]
        for kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE)
        for dull in (field(rtmsg, "pid", writer.port), field(rtmsg, "table", _LOCAL_TABLE))
    ]
    bpf.attach(events.socket, ignored, keep=False)
    return events
