"""What this node tells another about itself."""

import socket
from hashlib import blake2s
from heapq import nsmallest

from dsdvd import __version__
from dsdvd.daemon.survey.rosters import Roster
from dsdvd.daemon.views import DaemonView
from dsdvd.protocol.addresses import (
    Address,
    contains,
    family_of,
    is_link_local,
    length_of,
    origin_of,
    prefix_of,
)
from dsdvd.protocol.messages import HOP_COST, INFINITY
from dsdvd.protocol.views import NeighborView
from dsdvd.text import to_label
from dsdvd.wire.survey import (
    DEVICES_AT_ONCE,
    MAX_ADDRESSES,
    MAX_LINKS,
    MAX_OFFERS,
    Identity,
    Link,
    Lookup,
    Question,
    Report,
)


def digest(value: object) -> int:
    """Never 0. It is only compared with others of this node's making."""
    return int.from_bytes(blake2s(repr(value).encode(), digest_size=4).digest()) or 1


def identity(daemon: DaemonView, devices_digest: int = 0) -> Identity:
    addresses = [address for plan in daemon.plans.values() for address in plan.addresses]
    addresses.sort(key=lambda address: (is_link_local(address), address))
    name = daemon.config.name or to_label(socket.gethostname())
    return Identity(name, (*addresses[:MAX_ADDRESSES],), devices_digest)


def report(daemon: DaemonView, own: Roster, question: Question, family: int, now: float) -> Report:
    first = question.devices_from
    neighbors = daemon.routers[family].neighbors(now) if question.wants_links else ()
    links = sorted((_link(n) for n in neighbors if n.state == "up"), key=lambda link: link.cost)
    plans = daemon.plans.values()
    offers = [prefix for plan in plans for prefix in plan.offered] if question.wants_links else []
    return Report(
        question.nonce,
        identity(daemon, own.digest),
        __version__,
        all(plan.relays for plan in plans),
        links[:MAX_LINKS],
        nsmallest(MAX_OFFERS, offers, key=lambda prefix: (length_of(prefix), prefix)),
        [
            _look_up(daemon, a, now)._replace(addresses=_addresses_of(daemon, a, now))
            if family_of(a) == family
            else Lookup("none")
            for a in question.toward
        ],
        len(links) > MAX_LINKS or len(offers) > MAX_OFFERS,
        () if first is None else own.devices[first : first + DEVICES_AT_ONCE],
        len(own.devices),
    )


def _look_up(daemon: DaemonView, address: Address, now: float) -> Lookup:
    router, plan = daemon.routers[family_of(address)], daemon.plans[family_of(address)]
    route = router.look_up(address)
    # A default route does not take the mesh's own range from the queue.
    captured = max((length_of(p) for p in plan.captures if contains(p, address)), default=0)
    if route is None or captured > length_of(route.destination):
        for destination in (d for d in router.declined(address) if length_of(d) >= captured):
            reason = str(plan.filter.objection(destination))
            return Lookup("declined", prefix_of(destination), reason=reason)
        return Lookup("none")
    prefix = prefix_of(route.destination)
    if not (via := route.next_hop and router.neighbor(route.next_hop, now)):
        if not origin_of(route.destination):
            return Lookup("local", prefix)
        # An offer may be wider than what the host has behind it.
        state = {"link": "exit", "local": "local"}.get(daemon.kernel_lookup(address).to)
        return Lookup(state, prefix) if state else Lookup("none")
    return Lookup("refused" if route.state == "refused" else "via", prefix, _link(via))


def _addresses_of(daemon: DaemonView, address: Address, now: float) -> tuple[Address, ...]:
    """If it is a neighbour's. Only its MAC address ties its two families together."""
    heard = [(router, n) for router in daemon.routers.values() for n in router.neighbors(now)]
    hops = {neighbor.hop for _, neighbor in heard if neighbor.identity == address}
    macs = set(map(daemon.mac_of, hops)) - {None}
    found = {
        own
        for router, neighbor in heard
        if neighbor.hop in hops or daemon.mac_of(neighbor.hop) in macs
        for own in router.addresses_of(neighbor.hop)
    }
    return tuple(sorted(found)[:MAX_ADDRESSES]) if len(found) > 1 else ()


def _link(neighbor: NeighborView) -> Link:
    shares = neighbor.rx_quality, neighbor.tx_quality
    rx, tx = (None if share is None else round(100 * share) for share in shares)
    cost = INFINITY if neighbor.cost is None else round(neighbor.cost * HOP_COST)
    few = None if rx is None else neighbor.few_samples
    return Link(neighbor.identity, rx, tx, cost, round(neighbor.base_cost * HOP_COST), few)
