"""Read-only pictures of a router, for people."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

from dsdvd.protocol.addresses import Address, Destination, contains, length_of, prefix_of
from dsdvd.protocol.core.entry import Entry, Need
from dsdvd.protocol.core.link import LinkState
from dsdvd.protocol.core.neighbor import Neighbor, Offer
from dsdvd.protocol.core.selection import is_feasible
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import HOP_COST
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.router import Router

RouteState: TypeAlias = Literal[
    "local", "active", "settling", "standby", "adopted", "refused", "broken"
]


@dataclass(frozen=True, slots=True)
class RouteView:
    destination: Destination
    next_hop: NextHop | None
    hops: int | None
    cost: float | None
    sequence: int
    installed_at: float
    settling_time: float
    state: RouteState


@dataclass(frozen=True, slots=True)
class CandidateView:
    next_hop: NextHop
    sequence: int
    hops: int
    cost: float | None
    safe: bool
    chosen: bool
    note: str


@dataclass(frozen=True, slots=True)
class Explanation:
    route: RouteView
    reason: str
    candidates: list[CandidateView]


@dataclass(frozen=True, slots=True)
class NeighborView:
    hop: NextHop
    state: Literal["up", "one-way", "down"]
    profile: Literal["default", "classic"]
    rx_quality: float | None
    tx_quality: float | None
    cost: float | None
    heard_at: float
    since: float
    round_trip: float | None
    probe_timeout: float
    routes: int
    reachable: bool
    mtu: int | None


def route_views(router: Router) -> Iterator[RouteView]:
    """Safe to consume a little at a time while the router runs."""
    adopted = dict(router.forwarding.adopted)
    for entry in list(router.context.entries.values()):
        if entry.reachable or prefix_of(entry.destination) not in adopted:
            yield _route_view(router, entry)
    for prefix, hop in adopted.items():
        yield _adopted_view(router, prefix, hop)


def explain(router: Router, address: Address, now: float) -> list[Explanation]:
    """The longest prefix that serves an address, or else the longest broken one; one per origin."""
    adopted = router.forwarding.adopted
    known = [
        e for e in router.context.entries.values() if contains(prefix_of(e.destination), address)
    ]
    served = {prefix_of(entry.destination) for entry in known if entry.reachable}
    served.update(prefix for prefix in router.routes if contains(prefix, address))
    prefixes = served or {prefix_of(entry.destination) for entry in known}
    if not prefixes:
        return []
    prefix = max(prefixes, key=length_of)
    if prefix in adopted:
        reason = "left in the kernel by the previous run, and not yet confirmed"
        return [Explanation(_adopted_view(router, prefix, adopted[prefix]), reason, [])]
    explanations = []
    for entry in sorted(router.forwarding.entries_for(prefix), key=lambda e: e.route.cost):
        route = _route_view(router, entry)
        candidates = [
            _candidate(router, entry, neighbor, offer, now)
            for neighbor in router.context.neighbors.values()
            if (offer := _offer(entry, neighbor))
        ]
        candidates.sort(key=lambda c: (not c.chosen, c.cost or NEVER))
        explanations.append(Explanation(route, _reason(router, entry, route), candidates))
    return explanations


def declined(router: Router, address: Address) -> dict[Destination, NextHop]:
    """Routes to this address that a neighbour offers and our filter refuses, longest first."""
    found = [
        (destination, neighbor.hop)
        for neighbor in router.context.neighbors.values()
        for destination in (neighbor.declined if neighbor.link.up else ())
        if contains(prefix_of(destination), address) and not router.table.accepts(destination)
    ]
    return dict(sorted(found, key=lambda item: (-length_of(item[0]), item)))


def neighbor_views(router: Router, now: float) -> list[NeighborView]:
    settings = router.settings
    used = dict.fromkeys(router.context.neighbors, 0)
    for hop in router.routes.values():
        used[hop] = used.get(hop, 0) + 1
    return [
        NeighborView(
            hop=n.hop,
            state=_link_state(n),
            profile="default" if n.peer.says_hello else "classic",
            rx_quality=n.link.history.quality if n.peer.counts_broadcasts else None,
            tx_quality=n.link.reported if n.link.state is not LinkState.ONE_WAY else None,
            cost=n.link.cost / HOP_COST if n.link.up else None,
            heard_at=n.heard_at,
            since=n.link.since,
            round_trip=n.link.round_trip,
            probe_timeout=n.link.probe_timeout(settings.probe_timeout, now),
            routes=used[n.hop],
            reachable=router.is_reachable(n.identity),
            mtu=n.mtu,
        )
        for n in router.context.neighbors.values()
    ]


def _link_state(neighbor: Neighbor) -> Literal["up", "one-way", "down"]:
    link = neighbor.link
    if link.up:
        return "up"
    return "down" if link.dead and neighbor.heard_at <= link.since else "one-way"


def _adopted_view(router: Router, prefix: Destination, hop: NextHop) -> RouteView:
    started_at, settling_time = router.context.started_at, router.settings.settling_time
    return RouteView(prefix, hop, None, None, 0, started_at, settling_time, "adopted")


def _route_view(router: Router, entry: Entry) -> RouteView:
    route, reachable = entry.route, entry.reachable
    state: RouteState = "active"
    if entry.local:
        state = "local"
    elif not reachable:
        state = "broken"
    elif entry.refused:
        state = "refused"
    elif router.forwarding.chosen.get(prefix_of(entry.destination), entry) is not entry:
        state = "standby"
    elif entry.settled_at != NEVER or entry.need in _WANTS_CHEAPER:
        state = "settling"
    return RouteView(
        destination=entry.destination,
        next_hop=entry.via.hop if entry.via else None,
        hops=route.hops if reachable else None,
        cost=route.cost / HOP_COST if reachable else None,
        sequence=route.sequence,
        installed_at=entry.installed_at,
        settling_time=entry.settling_time,
        state=state,
    )


def _offer(entry: Entry, neighbor: Neighbor) -> Offer | None:
    if neighbor is entry.via and entry.destination not in neighbor.offers:
        # The classic profile keeps no offers, but the route implies this one.
        return entry.route._replace(
            hops=entry.route.hops - 1, cost=entry.route.cost - neighbor.link.cost
        )
    return neighbor.offers.get(entry.destination)


def _candidate(
    router: Router, entry: Entry, neighbor: Neighbor, offer: Offer, now: float
) -> CandidateView:
    chosen = neighbor is entry.via
    safe = chosen or router.table.is_safe(entry, neighbor, offer, now)
    cost = offer.cost + neighbor.link.cost
    if chosen:
        note = "in use"
    elif not neighbor.link.up:
        note = "link is down"
    elif safe:
        note = "ready as a backup, " + ("no cheaper" if cost == entry.route.cost else "costs more")
    elif is_feasible(entry, neighbor, offer):
        note = "its number predates our start, so it might lead back through us"
    elif offer.sequence == entry.best_sequence:
        note = "no nearer than we are, so it might lead back through us"
    else:
        note = "has an older sequence number"
    total = cost / HOP_COST if neighbor.link.up else None
    return CandidateView(neighbor.hop, offer.sequence, offer.hops + 1, total, safe, chosen, note)


def _reason(router: Router, entry: Entry, route: RouteView) -> str:
    if route.state == "broken":
        if entry.need == Need.ROUTE:
            return "no offer is provably loop-free; a fresh sequence number has been requested"
        return "no neighbour offers a route"
    if fixed := _FIXED_REASONS.get(route.state):
        return fixed
    if entry.need in _WANTS_CHEAPER:
        return f"{router.table.rule}; a cheaper one is waiting for a fresh sequence number"
    return router.table.rule


_WANTS_CHEAPER = (Need.SLIGHTLY_BETTER, Need.BETTER, Need.MUCH_BETTER)
_FIXED_REASONS = {
    "local": "it belongs to this node",
    "refused": "the kernel refused this route, so it is not advertised",
    "standby": "another origin of this prefix is at least as near",
}
