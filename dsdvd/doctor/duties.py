"""What this node is meant to carry in one address family, with hosts to stand for each side."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network
from itertools import islice

from dsdvd.client.control import Json
from dsdvd.daemon.config.model import TUNNEL
from dsdvd.doctor.host import Link
from dsdvd.doctor.lookups import End, Ip, Network, look_up
from dsdvd.doctor.setup import Setup
from dsdvd.host.layout import QUEUE_PREFIX
from dsdvd.host.roles import Roles

# Nothing is ever sent to these. Ranges kept for examples would not do: firewalls drop them.
INTERNET = {4: ip_address("1.2.3.4"), 6: ip_address("2a00:1:2::4")}
_SPARE_RANGES = {4: ip_network("10.255.255.0/24"), 6: ip_network("fdff::/64")}


@dataclass
class Duties:
    family: int
    mesh: Sequence[Link]
    own: Ip | None  # The address that other nodes know this one by.
    neighbors: dict[str, list[End]] = field(default_factory=dict)
    nodes: dict[str, list[End]] = field(default_factory=dict)  # Two or more for each interface.
    # On a private node `nodes` lie behind the tunnel, and these stand for them on each radio.
    outer: dict[str, list[End]] = field(default_factory=dict)
    beyond: list[End] = field(default_factory=list)  # On networks that other nodes offer.
    by_gateway: list[End] = field(default_factory=list)  # On the Internet, by way of the mesh.
    queue: End | None = None
    lans: dict[Network, End] = field(default_factory=dict)
    uplink: End | None = None
    upstream: End | None = None  # On the uplink's own subnet.
    nowhere: list[Network] = field(default_factory=list)  # Offered, with no route to them.
    clients: list[End] = field(default_factory=list)  # They get DHCP, DNS and NAT.
    served: list[End] = field(default_factory=list)  # Those, and devices, which get no NAT.
    serves_dns: bool = False


def is_queue(interface: str) -> bool:
    return re.fullmatch(rf"{QUEUE_PREFIX}\d+", interface) is not None


def is_default(network: Network) -> bool:
    return network.prefixlen < (8 if network.version == 4 else 7)


def hosts_in(network: Network, taken: Collection[Ip] = ()) -> Iterator[Ip]:
    """From the top down, where real hosts are fewest."""
    size = network.num_addresses
    places = range(size - 2, 0, -1) if size > 2 else range(size)
    return (network[at] for at in places if network[at] not in taken)


def discover(
    setup: Setup,
    links: Mapping[str, Link],
    mesh: Sequence[Link],
    neighbors: Sequence[Json],
    family: int,
) -> Duties:
    ranges = [one for one in map(ip_network, setup.mesh_ranges) if one.version == family]
    ours = [one for link in (*mesh, *links.values()) for one in link.routable]
    known_by = [one.ip for one in ours if any(one.ip in network for network in ranges)]
    on_mesh = [one for link in mesh for one in link.routable if one.version == family]
    duties = Duties(family, mesh, next(iter(known_by + [one.ip for one in on_mesh]), None))
    taken = {one.ip for one in ours}
    duties.nodes = {link.name: [] for link in mesh}
    if setup.private:
        duties.outer, duties.nodes = duties.nodes, {TUNNEL: []}
        taken.update(
            ip_address(one["address"]) for one in neighbors
        )  # The twin has one way to each.
    _add_routes(duties, setup, taken)

    # A mesh of /32 addresses has no subnet, but its other nodes are likely to be close by.
    close_by = [one.network.supernet(8) for one in on_mesh if one.network.num_addresses <= 256]
    places = [*ranges, *(one.network for one in on_mesh), *close_by, _SPARE_RANGES[family]]

    def invent(interface: str) -> End:
        address = next(one for place in places for one in hosts_in(place, taken))
        taken.add(address)
        return End(interface, address)

    for name, nodes in (duties.nodes | duties.outer).items():
        while len(nodes) < 2:
            nodes.append(invent(name))
    for name, nodes in (duties.outer or duties.nodes).items():
        heard = [ip_address(one["address"]) for one in neighbors if one["interface"] == name]
        unheard = nodes[0] if family == 4 else End(name, ip_address("fe80::ffff"))
        duties.neighbors[name] = [End(name, one) for one in heard if one.version == family] or [
            unheard
        ]
    if not setup.status or setup.status["queue"]["enabled"]:
        duties.queue = invent(next(filter(is_queue, links), f"{QUEUE_PREFIX}0"))
    _add_offers(duties, setup, links, taken)
    _add_roles(duties, setup.roles, links, taken)
    return duties


def _add_routes(duties: Duties, setup: Setup, taken: set[Ip]) -> None:
    networks = []
    for route in setup.routes:
        network, interface = ip_network(route["destination"]), route["interface"]
        interface = TUNNEL if interface in duties.outer else interface
        if network.version != duties.family or interface not in duties.nodes:
            continue
        if network.num_addresses > 1:
            networks.append((network, interface))
        elif network[0] not in taken:
            duties.nodes[interface].append(End(interface, network[0]))
            taken.add(network[0])
    gateways = {interface for network, interface in networks if is_default(network)}
    for at, interface in enumerate(duties.nodes if setup.accepts_default else sorted(gateways), 1):
        duties.by_gateway.append(End(interface, INTERNET[duties.family] + at))
    for network, interface in networks:
        if not is_default(network) and (address := next(hosts_in(network, taken), None)):
            duties.beyond.append(End(interface, address))
            taken.add(address)


def _add_offers(duties: Duties, setup: Setup, links: Mapping[str, Link], taken: set[Ip]) -> None:
    offered = [one for one in map(ip_network, setup.offered) if one.version == duties.family]
    targets = {
        network: address
        for network in offered
        for address in (
            [INTERNET[duties.family]]
            if is_default(network)
            else islice(hosts_in(network, taken), 1)
        )
    }
    if not targets:
        return
    # Relayed packets may take another way than our own, but get no answer while forwarding is off.
    sender = next(iter(duties.nodes.values()))[0]
    answers = look_up(targets.values()) | look_up(targets.values(), sender)
    for network, address in targets.items():
        way = answers.get(address, {}).get("dev")
        if way is None:
            duties.nowhere.append(network)
        elif way == "lo" or way in duties.nodes | duties.outer or is_queue(way):
            continue
        elif is_default(network):
            duties.uplink = End(way, address)
        else:
            duties.lans[network] = End(way, address)
            taken.add(address)
    if duties.uplink and (link := links.get(duties.uplink.interface or "")):
        beside = _host_beside(link, duties.family, taken)
        if beside and not any(beside.address in network for network in duties.lans):
            duties.upstream = beside


def _host_beside(link: Link, family: int, taken: Collection[Ip]) -> End | None:
    subnets = [one.network for one in link.routable if one.version == family]
    return next((End(link.name, one) for net in subnets for one in hosts_in(net, taken)), None)


def _add_roles(duties: Duties, roles: Roles, links: Mapping[str, Link], taken: set[Ip]) -> None:
    duties.serves_dns = bool(duties.uplink and roles.uplink)
    for name in roles.interfaces():
        if name in links and (host := _host_beside(links[name], duties.family, taken)):
            duties.served.append(host)
    duties.clients = [end for end in duties.served if end.interface in roles.interfaces("clients")]
    # Our own rules keep the mesh from clients, even if they are offered. That has its own finding.
    behind_nat = {end.interface for end in duties.clients}
    duties.lans = {net: end for net, end in duties.lans.items() if end.interface not in behind_nat}
