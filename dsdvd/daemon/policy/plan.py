"""One family's part in the mesh: what the node offers, accepts, captures and sends from."""

from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from dsdvd.daemon.config.model import Config
from dsdvd.daemon.policy.filter import (
    Filter,
    Objection,
    host_deny,
    is_default_like,
    permitted,
    within,
)
from dsdvd.daemon.policy.uplink import Trial, Uplink, find_uplink, use_default
from dsdvd.linux.interfaces import Assigned, Interface
from dsdvd.linux.routes import MAIN_TABLE, ROUTE_UNREACHABLE, THROW, UNICAST, Route
from dsdvd.linux.rules import Rule, Selector, rules_met
from dsdvd.protocol.addresses import (
    DEFAULT,
    IPV6,
    Address,
    Prefix,
    address_of,
    contains,
    family_of,
    is_host,
    is_link_local,
    is_martian,
    length_of,
    network_of,
    width_of,
)


def broadcast_of(network: Prefix) -> Address:
    return address_of(network) | (1 << width_of(network) - length_of(network)) - 1


@dataclass(frozen=True, slots=True)
class Plan:
    filter: Filter
    addresses: frozenset[Address]
    offered: frozenset[Prefix]
    captures: Mapping[Prefix, Address]  # What falls to the queue, and our source address for it.
    guards: Mapping[Prefix, int]  # What a mesh default must not take, and the route that stops it.
    attached: frozenset[int]  # The interfaces that lead to clients, and to what we would offer.
    outside: frozenset[Address]  # On a mesh interface, but not in mesh_prefix.
    sources: Mapping[str, tuple[Assigned, ...]]  # By mesh interface, the best first.
    uplink: Uplink
    rules: tuple[Rule, ...]  # The host's own, that packets from the mesh meet.
    transit: frozenset[Selector]
    relays: bool

    def without_transit(self) -> "Plan":
        """For a kernel that will not take the rules."""
        if not self.transit:
            return self
        declining = replace(self.filter, to_default=Objection.OWN_UPLINK)
        return replace(self, filter=declining, transit=frozenset())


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
        and (family == 4 or not item.dynamic or within(item.address, config.mesh_prefix))
    ]


def wants_ipv6(config: Config, mesh: Iterable[Interface]) -> bool:
    if config.wire == "ns3" or config.ipv6 != "auto":
        return config.ipv6 is True
    return any(prefix & IPV6 for prefix in (*config.mesh_prefix, *config.announce)) or any(
        routable_addresses(config, interface, 6) for interface in mesh
    )


def make_plan(
    config: Config,
    family: int,
    interfaces: Collection[Interface],
    foreign: Sequence[Route],
    *,
    mesh_nodes: Container[Address] = (),
    elsewhere: Iterable[Route] = (),
    rules: Sequence[Rule] = (),
    trial: Trial = Trial(),  # noqa: B008
    not_forwarding: Collection[int] = (),
) -> Plan:
    """`foreign` holds everyone else's routes, and `mesh_nodes` those of their gateways that run
    dsdvd. `elsewhere` are the routes of other tables, and `rules` the host's own. `not_forwarding`
    are the interfaces on which forwarding cannot be turned on.
    """
    # The kernel takes packets for an address as its own even while that interface is down.
    reserved = {
        item.address
        for interface in interfaces
        for item in interface.addresses
        if family_of(item.address) == family and not is_martian(item.address)
    }
    interfaces = [interface for interface in interfaces if interface.enabled]
    assigned = {
        # No host lives behind lo, and IPv6, unlike IPv4, does not take a subnet there as its own.
        item._replace(length=128) if (interface.name, family) == ("lo", 6) else item
        for interface in interfaces
        for item in interface.addresses
        if item.address in reserved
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
        and any(items and not any(within(i.address, ranges) for i in items) for items in by_link)
    )
    addresses = {item.address for item in assigned if within(item.address, explicit)}
    if not explicit:
        addresses = {item.address for item in on_mesh}
    # A wider subnet elsewhere already yields to the mesh range, so it shadows nothing in it.
    others = {item.network for item in assigned - on_mesh if not is_host(item.network)}
    shadowed = {net for net in others if any_host or within(net, ranges)}

    routes = [
        route
        for route in foreign
        if family_of(route.prefix) == family and not is_martian(route.prefix)
    ]
    working = [route for route in routes if route.kind == UNICAST and not route.dead]
    met = tuple(rules_met((r for r in rules if r.family == family), config.to_mesh, addresses))
    everywhere = [route for route in (*foreign, *elsewhere) if not is_martian(route.prefix)]
    uplink = find_uplink(config, family, everywhere, met, interfaces, mesh_nodes, trial)
    exits = _exits(_offered(config, family, working, uplink, subnets | explicit), working, uplink)
    mesh = [interface for interface in interfaces if interface.name in config.interfaces]
    relays = not any(interface.index in not_forwarding for interface in mesh)
    offered = {
        prefix
        for prefix, indexes in exits.items()
        if prefix in reserved or (relays and indexes.isdisjoint(not_forwarding))
    }
    networks = {prefix for prefix in offered if not is_default_like(prefix)}
    if family == 4:
        reserved |= {broadcast_of(item.network) for item in assigned if item.length < 31}
    default = use_default(config, uplink, offering=networks != offered)
    advertised = frozenset(a for a in addresses if not within(a, host_deny(config.offer_deny)))
    return Plan(
        Filter(
            frozenset(ranges),
            any_host,
            frozenset(reserved),
            frozenset(shadowed | {*host_deny(config.accept_deny)}),
            frozenset({item.network for item in assigned} | networks),
            default.objection,
            config.accept_allow,
            config.accept_deny,
        ),
        advertised,
        frozenset(offered),
        _captures(ranges, subnets, shadowed, advertised or addresses),
        {} if default.objection else _guards(config, networks, routes),
        frozenset(i.index for i in interfaces if i.name in config.clients).union(*exits.values()),
        frozenset({item.address for item in on_mesh} - addresses),
        {link.name: _sources(link, assigned, advertised) for link in mesh},
        uplink,
        met,
        default.transit,
        relays,
    )


def _sources(
    link: Interface, assigned: set[Assigned], advertised: Container[Address]
) -> tuple[Assigned, ...]:
    """Addresses that the mesh can answer. Left to itself, the kernel may pick any other."""
    candidates = dict.fromkeys([*link.addresses, *sorted(assigned)])
    return tuple(
        sorted(
            (item for item in candidates if item.address in advertised),
            key=lambda item: (
                is_link_local(item.address),
                item not in link.addresses,
                item.dynamic,
            ),
        )
    )


def _offered(
    config: Config, family: int, routes: Iterable[Route], uplink: Uplink, mesh: set[Prefix]
) -> set[Prefix]:
    offered = {prefix for prefix in config.announce if family_of(prefix) == family}
    if config.announce_default == "if-uplink" and uplink.state != "up":
        offered.discard(DEFAULT[family])
    elif config.announce_default:
        offered.add(DEFAULT[family])
    if uplink.state == "failed":
        offered = {prefix for prefix in offered if not is_default_like(prefix)}
    protocols = config.redistribute_protocols
    offered |= {
        route.prefix
        for route in routes
        if within(route.prefix, config.redistribute)
        and (protocols is None or route.slot.protocol in protocols)
        and not is_default_like(route.prefix)
        and route.prefix not in mesh
    }
    return {p for p in offered if permitted(p, config.offer_allow, config.offer_deny)}


def _guards(config: Config, offered: set[Prefix], routes: list[Route]) -> dict[Prefix, int]:
    local = {route.prefix for route in routes if not is_default_like(route.prefix)}
    # Packets for an offered network with no way to it would come straight back.
    guards = {prefix: ROUTE_UNREACHABLE for prefix in offered if not within(prefix, local)}
    if config.kernel_table != MAIN_TABLE:
        # A table that is consulted first would hide this node's own subnets.
        guards |= dict.fromkeys(local, THROW)
    return guards


def _exits(offered: set[Prefix], routes: list[Route], uplink: Uplink) -> dict[Prefix, set[int]]:
    """The interfaces by which packets for each offered prefix leave."""
    exits: dict[Prefix, set[int]] = {prefix: set() for prefix in offered}
    for route in routes:
        if route.prefix in offered and not is_default_like(route.prefix):
            exits[route.prefix].add(route.interface)
    for prefix, indexes in exits.items():
        if is_default_like(prefix):
            indexes |= {route.interface for route in uplink.exits}
        elif not indexes:
            indexes |= {route.interface for route in routes if contains(prefix, route.prefix)}
            if covering := [route for route in routes if contains(route.prefix, prefix)]:
                indexes.add(max(covering, key=lambda route: length_of(route.prefix)).interface)
    return exits


def _captures(
    ranges: set[Prefix], subnets: set[Prefix], shadowed: set[Prefix], addresses: Collection[Address]
) -> dict[Prefix, Address]:
    """Two halves beat a subnet's connected route, and lose to every host route."""
    captures = {}
    for whole in ranges | {subnet for subnet in subnets if within(subnet, ranges)}:
        length = length_of(whole) + 1
        if length >= width_of(whole):
            continue
        source = min(addresses, key=lambda a: (not contains(whole, a), a), default=0)
        for half in (
            network_of(address_of(whole), length),
            network_of(broadcast_of(whole), length),
        ):
            if not within(half, shadowed):
                captures[half] = source
    return captures
