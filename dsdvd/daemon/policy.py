"""What this node offers and accepts, from its config and its own networks. No I/O."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from dsdvd.daemon.config.model import Config
from dsdvd.linux.interfaces import Assigned, Interface
from dsdvd.linux.routes import MAIN_TABLE, ROUTE_UNREACHABLE, THROW, UNICAST, Route
from dsdvd.protocol.addresses import (
    IPV6,
    Address,
    Destination,
    Prefix,
    address_of,
    contains,
    family_of,
    is_host,
    is_martian,
    length_of,
    network_of,
    origin_of,
    overlaps,
    parse_prefix,
    prefix_of,
    width_of,
)

DEFAULT = {4: parse_prefix("0.0.0.0/0"), 6: parse_prefix("::/0")}


def is_default_like(prefix: Prefix) -> bool:
    """So wide that it would take over an uplink's traffic, as 0.0.0.0/1 and 2000::/3 do."""
    return length_of(prefix) < (7 if prefix & IPV6 else 8)


def broadcast_of(network: Prefix) -> Address:
    return address_of(network) | (1 << width_of(network) - length_of(network)) - 1


def _within(prefix: Prefix, outers: Iterable[Prefix]) -> bool:
    return any(contains(outer, prefix) for outer in outers)


def _permitted(prefix: Prefix, allow: Iterable[Prefix] | None, deny: Iterable[Prefix]) -> bool:
    allowed = allow is None or is_default_like(prefix) or _within(prefix, allow)
    return allowed and not _within(prefix, deny)


def _host_deny(deny: Iterable[Prefix]) -> list[Prefix]:
    """A /0 means every network; cutting off every node too would lock the owner out."""
    return [prefix for prefix in deny if length_of(prefix)]


@dataclass(frozen=True, slots=True)
class Filter:
    """One family's test for routes from the mesh. Equal filters give equal answers."""

    ranges: frozenset[Prefix]
    any_host: bool
    reserved: frozenset[Address]  # Our own addresses, and our subnets' broadcast addresses.
    shadowed: frozenset[Prefix]  # No node lives here: other interfaces' subnets, and denials.
    networks: frozenset[Prefix]
    default: bool
    allow: tuple[Prefix, ...] | None
    deny: tuple[Prefix, ...]

    def accepts(self, destination: Destination) -> bool:
        prefix, origin = prefix_of(destination), origin_of(destination)
        if is_martian(prefix) or prefix in self.reserved:
            return False
        if is_host(prefix):
            in_mesh = _within(prefix, self.ranges)
            if not origin or in_mesh:
                return (in_mesh or self.any_host) and not _within(prefix, self.shadowed)
        if not origin or not _permitted(prefix, self.allow, self.deny):
            return False
        if is_default_like(prefix):
            return self.default
        return not any(overlaps(prefix, network) for network in self.networks)


@dataclass(frozen=True, slots=True)
class Plan:
    """One family's part in the mesh."""

    filter: Filter
    addresses: frozenset[Address]
    offered: frozenset[Prefix]
    captures: Mapping[Prefix, Address]  # What falls to the queue, and our source address for it.
    guards: Mapping[Prefix, int]  # What a mesh default must not take, and the route that stops it.
    attached: frozenset[int]  # The interfaces that lead to what is offered.
    outside: frozenset[Address]  # On a mesh interface, but not in mesh_prefix.


def routable_addresses(config: Config, interface: Interface, family: int) -> list[Assigned]:
    """Leaves out link-local IPv6, and what a router's advertisements put on a mesh link."""
    options = config.options(interface.name)
    if not (options.ipv4 if family == 4 else options.ipv6):
        return []
    return [
        item
        for item in interface.addresses
        if family_of(item.address) == family
        and not is_martian(item.address)
        and (family == 4 or not item.dynamic or _within(item.address, config.mesh_prefix))
    ]


def wants_ipv6(config: Config, mesh: Iterable[Interface]) -> bool:
    if config.wire == "ns3" or config.ipv6 != "auto":
        return config.ipv6 is True
    return any(prefix & IPV6 for prefix in (*config.mesh_prefix, *config.announce)) or any(
        routable_addresses(config, interface, 6) for interface in mesh
    )


def make_plan(
    config: Config, family: int, interfaces: Collection[Interface], foreign: Iterable[Route]
) -> Plan:
    """`foreign` holds everyone else's routes."""
    # The kernel takes packets for an address as its own even while that interface is down.
    reserved = {
        item.address
        for interface in interfaces
        for item in interface.addresses
        if family_of(item.address) == family and not is_martian(item.address)
    }
    interfaces = [interface for interface in interfaces if interface.enabled]
    assigned = {
        item for interface in interfaces for item in interface.addresses if item.address in reserved
    }
    by_link = [
        routable_addresses(config, interface, family)
        for interface in interfaces
        if interface.name in config.interfaces
    ]
    on_mesh = {item for items in by_link for item in items}
    subnets = {item.network for item in on_mesh if not is_host(item.network)}
    explicit = {prefix for prefix in config.mesh_prefix if family_of(prefix) == family}
    ranges = explicit or subnets
    any_host = not ranges or (
        not explicit
        and any(items and not any(_within(i.address, ranges) for i in items) for items in by_link)
    )
    addresses = {item.address for item in assigned if _within(item.address, explicit)}
    if not explicit:
        addresses = {item.address for item in on_mesh}
    # A wider subnet elsewhere already yields to the mesh range, so it shadows nothing in it.
    others = {item.network for item in assigned - on_mesh if not is_host(item.network)}
    shadowed = {net for net in others if any_host or _within(net, ranges)}

    routes = [
        route
        for route in foreign
        if family_of(route.prefix) == family and not is_martian(route.prefix)
    ]
    working = [route for route in routes if route.kind == UNICAST and not route.dead]
    uplinks = [route for route in working if is_default_like(route.prefix)]
    offered = _offered(config, family, working, bool(uplinks), subnets | explicit)
    networks = {prefix for prefix in offered if not is_default_like(prefix)}
    if family == 4:
        reserved |= {broadcast_of(item.network) for item in assigned if item.length < 31}
    default = config.accept_default and not uplinks and networks == offered
    return Plan(
        Filter(
            frozenset(ranges),
            any_host,
            frozenset(reserved),
            frozenset(shadowed | {*_host_deny(config.accept_deny)}),
            frozenset({item.network for item in assigned} | networks),
            default,
            config.accept_allow,
            config.accept_deny,
        ),
        frozenset(a for a in addresses if not _within(a, _host_deny(config.offer_deny))),
        frozenset(offered),
        _captures(ranges, subnets, shadowed, addresses),
        _guards(config, networks, routes) if default else {},
        frozenset(_attached(offered, working, uplinks)),
        frozenset({item.address for item in on_mesh} - addresses),
    )


def _offered(
    config: Config, family: int, routes: Iterable[Route], has_uplink: bool, mesh: set[Prefix]
) -> set[Prefix]:
    offered = {prefix for prefix in config.announce if family_of(prefix) == family}
    if config.announce_default == "if-uplink" and not has_uplink:
        offered.discard(DEFAULT[family])
    elif config.announce_default:
        offered.add(DEFAULT[family])
    protocols = config.redistribute_protocols
    offered |= {
        route.prefix
        for route in routes
        if _within(route.prefix, config.redistribute)
        and (protocols is None or route.slot.protocol in protocols)
        and not is_default_like(route.prefix)
        and route.prefix not in mesh
    }
    return {p for p in offered if _permitted(p, config.offer_allow, config.offer_deny)}


def _guards(config: Config, offered: set[Prefix], routes: list[Route]) -> dict[Prefix, int]:
    local = {route.prefix for route in routes if not is_default_like(route.prefix)}
    # Packets for an offered network with no way to it would come straight back.
    guards = {prefix: ROUTE_UNREACHABLE for prefix in offered if not _within(prefix, local)}
    if config.kernel_table != MAIN_TABLE:
        # A table that is consulted first would hide this node's own subnets.
        guards |= dict.fromkeys(local, THROW)
    return guards


def _attached(offered: set[Prefix], routes: list[Route], uplinks: list[Route]) -> set[int]:
    attached = {route.interface for route in routes if route.prefix in offered}
    for prefix in offered - {route.prefix for route in routes}:
        if is_default_like(prefix):
            attached |= {route.interface for route in uplinks}
            continue
        attached |= {route.interface for route in routes if contains(prefix, route.prefix)}
        if covering := [route for route in routes if contains(route.prefix, prefix)]:
            attached.add(max(covering, key=lambda route: length_of(route.prefix)).interface)
    return attached


def _captures(
    ranges: set[Prefix], subnets: set[Prefix], shadowed: set[Prefix], addresses: set[Address]
) -> dict[Prefix, Address]:
    """Two halves beat a subnet's connected route, and lose to every host route."""
    captures = {}
    for whole in ranges | {subnet for subnet in subnets if _within(subnet, ranges)}:
        length = length_of(whole) + 1
        if length >= width_of(whole):
            continue
        source = min(addresses, key=lambda a: (not contains(whole, a), a), default=0)
        for half in (
            network_of(address_of(whole), length),
            network_of(broadcast_of(whole), length),
        ):
            if not _within(half, shadowed):
                captures[half] = source
    return captures
