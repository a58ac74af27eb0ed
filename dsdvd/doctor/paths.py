"""The packets that stand for each path that the node is meant to carry."""

import re
from collections.abc import Iterator, Sequence
from ipaddress import ip_address
from itertools import product
from typing import Literal, NamedTuple, TypeAlias

from dsdvd.daemon.config.model import TUNNEL_PORT
from dsdvd.doctor.air import PORTS
from dsdvd.doctor.duties import Duties
from dsdvd.doctor.findings import Level
from dsdvd.doctor.host import Link
from dsdvd.doctor.lookups import End
from dsdvd.doctor.setup import Setup
from dsdvd.linux.packets import ADVERTISEMENT, SOLICITATION
from dsdvd.linux.sockets import BROADCAST, GROUP, host_text
from dsdvd.members.layout import LINK_PORT, PORT
from dsdvd.wire import survey
from dsdvd.wire.ports import COPIES, LISTENERS

Protocol: TypeAlias = Literal["tcp", "udp", "icmpv6"]

_TRANSPORTS: tuple[Protocol, ...] = ("tcp", "udp")
_DNS, _DHCP_SERVER, _DHCP_CLIENT = 53, 67, 68
_ANY_SERVICE = 45678  # A port that no firewall is likely to single out.
_SAMPLE = 16


class Path(NamedTuple):
    """For ICMPv6, `port` is the type. Without a `source_port`, each try takes a fresh one."""

    what: str
    source: End
    sink: End
    protocol: Protocol
    port: int
    source_port: int | None = None
    answered: bool = True
    level: Level = "problem"


def carried(duties: Duties, setup: Setup, rules: str) -> Iterator[Path]:
    """Of a large mesh it takes a sample, which starts with the hosts that `rules` name."""
    named = set(re.findall(r"[0-9a-f]*[.:][0-9a-f.:]+", rules))

    def sample(ends: Sequence[End]) -> list[End]:
        return sorted(ends, key=lambda end: str(end.address) not in named)[:_SAMPLE]

    nodes = {name: sample(ends) for name, ends in duties.nodes.items()}
    beyond = sample(duties.beyond)
    for link in duties.mesh:
        yield from _routing(link, sample(duties.neighbors[link.name]), duties.family, setup.wire)
    if duties.outer:
        yield from _outside_tunnel(duties)
    else:
        yield from _relaying(nodes, [*beyond, *duties.by_gateway])

    in_mesh = [end for ends in nodes.values() for end in ends] + beyond
    entrances = [ends[0] for ends in nodes.values()]
    lans = sample(list(duties.lans.values()))
    # What shares the uplink's interface is kept from opening connections, as the uplink is.
    inner = [lan for lan in lans if not duties.uplink or lan.interface != duties.uplink.interface]
    if duties.queue:
        for source in [*entrances, *inner, *([End(None, duties.own)] if duties.own else [])]:
            what = f"packets from {source.interface or 'this node'} for the queue"
            yield from (one._replace(answered=False) for one in _flows(source, duties.queue, what))
    for lan, node in product(lans, [*entrances, *beyond[:1]]):
        yield from _flows(node, lan)
        if lan in inner:
            yield from _flows(lan, node)
    for lan, far in product(inner, duties.by_gateway):
        yield from _flows(lan, far)
    # Clients are behind NAT: nothing opens a connection to them, and they are not queued for.
    devices = [end for end in duties.served if end not in duties.clients]
    reached = [*entrances, *beyond[:1], *duties.by_gateway, *devices]
    for client, far in product(duties.clients, reached):
        yield from _flows(client, far)
    if duties.uplink:
        for source in in_mesh + inner + duties.clients:
            what = f"traffic from {source.interface} to the uplink {duties.uplink.interface}"
            yield from _flows(source, duties.uplink, what)
    yield from _services(duties, entrances, setup)


def intrusions(duties: Duties) -> Iterator[Path]:
    """Connections that hosts on the uplink should not be able to open."""
    if duties.uplink is None:
        return
    inside = [ends[0] for ends in duties.nodes.values()] + duties.beyond[:_SAMPLE]
    inside += [*duties.lans.values(), *duties.clients][:_SAMPLE]
    for source, sink in product(filter(None, [duties.uplink, duties.upstream]), inside):
        if sink.interface != source.interface:
            yield from _flows(source, sink)


def leaks(duties: Duties) -> Iterator[Path]:
    """What a private node's radios should neither take nor send."""
    own = [End(None, duties.own)] if duties.own else []
    others = [*own, *duties.lans.values(), *duties.served, *filter(None, [duties.uplink])]
    for first, second in duties.outer.values():
        for other in [second, *others[:_SAMPLE]]:
            yield from _flows(first, other)
            yield from _flows(other, first)


def _outside_tunnel(duties: Duties) -> Iterator[Path]:
    here = [End(None, duties.own)] if duties.own else []
    sources, sinks = ([ends[at] for ends in duties.outer.values()] for at in (0, 1))
    for source, sink in (*product(sources, [*here, *sinks]), *product(here, sinks)):
        way = f"from {source.interface or 'this node'} to {sink.interface or 'this node'}"
        what = f"UDP port {TUNNEL_PORT} (WireGuard) {way}"
        yield Path(what, source, sink, "udp", TUNNEL_PORT, answered=False)
        one_hop = [LINK_PORT] * (None in (source.interface, sink.interface))
        for port in (PORT, *one_hop):
            yield Path(f"TCP port {port} (members' TLS) {way}", source, sink, "tcp", port)


def _flows(source: End, sink: End, what: str = "") -> Iterator[Path]:
    what = what or f"traffic relayed from {source.interface} to {sink.interface}"
    return (Path(what, source, sink, protocol, _ANY_SERVICE) for protocol in _TRANSPORTS)


def _routing(link: Link, neighbors: Sequence[End], family: int, wire: str) -> Iterator[Path]:
    ours = [one for one in link.addresses if one.version == family]
    ours = [one for one in ours if family == 4 or one.is_link_local]
    if not ours:
        return  # The checks of its addresses say so.
    name, port, here = link.name, PORTS[wire], End(None, ours[0].ip)
    everyone = ip_address(host_text(BROADCAST if family == 4 else GROUP))
    if wire == "ns3" and ours[0].network.num_addresses > 2:
        everyone = ours[0].network.broadcast_address
    kinds: list[tuple[str, Protocol, int]] = [(f"UDP port {port}", "udp", port)]
    if family == 6:
        kinds += [("neighbour discovery", "icmpv6", one) for one in (SOLICITATION, ADVERTISEMENT)]
    for label, protocol, number in kinds:
        group = ip_address("ff02::1:ff00:1") if number == SOLICITATION else everyone
        incoming, outgoing = (f"{way} {label} on {name}" for way in ("incoming", "outgoing"))
        ways = [(incoming, one, End(None, to)) for one in neighbors for to in (group, here.address)]
        ways += [(outgoing, here, one) for one in (End(name, group), *neighbors)]
        for what, source, sink in ways:
            if number != ADVERTISEMENT or not sink.address.is_multicast:
                yield Path(what, source, sink, protocol, number, number, answered=False)


def _relaying(nodes: dict[str, list[End]], outside: Sequence[End]) -> Iterator[Path]:
    for sources, sinks in product(nodes.values(), repeat=2):
        for at in range(max(len(sources), len(sinks))):
            yield from _flows(sources[at % len(sources)], sinks[(at + 1) % len(sinks)])
    for ends, far in product(nodes.values(), outside):
        yield from _flows(ends[0], far)
        if not far.address.is_global:  # From the Internet, only replies are due.
            yield from _flows(far, ends[0])
    for far, other in product(outside[:2], outside[-2:]):
        if far != other and not far.address.is_global:
            yield from _flows(far, other)


def _services(duties: Duties, entrances: Sequence[End], setup: Setup) -> Iterator[Path]:
    if duties.own is None:
        return
    here = End(None, duties.own)
    ports = dict.fromkeys((LISTENERS, COPIES) if setup.multicast else (), "multicast")
    if setup.status and setup.status.get("answer_questions"):
        ports[survey.PORT] = "names, trace and map"
    for node, (port, purpose) in product(entrances, ports.items()):
        for way, source, sink in (("incoming", node, here), ("outgoing", here, node)):
            what = f"{way} UDP port {port} on {node.interface} ({purpose})"
            yield Path(what, source, sink, "udp", port, answered=port != COPIES, level="warning")
    for asker in [*(entrances if duties.serves_dns else ()), *duties.served]:
        for protocol in _TRANSPORTS:
            yield Path(f"DNS from {asker.interface}", asker, here, protocol, _DNS)
    for client in duties.served if duties.family == 4 else ():
        what = f"DHCP on {client.interface}"
        nameless = End(client.interface, ip_address("0.0.0.0"))
        everyone = End(None, ip_address(host_text(BROADCAST)))
        yield Path(what, nameless, everyone, "udp", _DHCP_SERVER, _DHCP_CLIENT, answered=False)
        yield Path(what, here, client, "udp", _DHCP_CLIENT, _DHCP_SERVER, answered=False)
