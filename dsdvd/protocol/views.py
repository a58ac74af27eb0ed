"""All that can be asked of a router from outside. Nothing here changes it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from dsdvd.protocol.addresses import (
    DEFAULT,
    Address,
    Destination,
    Prefix,
    contains,
    family_of,
    is_link_local,
    length_of,
    origin_of,
    prefix_of,
)
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.entry import Entry, Need
from dsdvd.protocol.core.liveness import LinkState
from dsdvd.protocol.core.neighbor import Neighbor, Offer
from dsdvd.protocol.core.profile import Profile
from dsdvd.protocol.core.selection import is_feasible
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import HOP_COST, STANDBY_COST
from dsdvd.protocol.pacing import NEVER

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
    identity: Address  # One of its own destinations, if we know any.
    state: Literal["up", "one-way", "down"]
    profile: Literal["default", "classic"]
    rx_quality: float | None
    tx_quality: float | None
    samples: int  # Of its broadcasts, on which `rx_quality` rests.
    few_samples: bool  # Too few to trust the qualities, or the cost.
    cost: float | None
    base_cost: float  # Of a clean link on its interface.
    tries: float  # How often the radio is expected to send one unicast frame.
    heard_at: float
    since: float
    round_trip: float | None
    probe_timeout: float
    routes: int
    reachable: bool
    mtu: int | None
    broadcasts_sent: int  # Running totals, up to when it was last heard.
    broadcasts_heard: int
    answered_at: float  # A probe.
    hello_interval: float


class RouterView:
    def __init__(self, context: Context, profile: Profile) -> None:
        self._context, self._profile = context, profile
        self._table, self._forwarding = profile.table, profile.forwarding

    @property
    def counters(self) -> Mapping[str, int]:
        return self._context.counters

    @property
    def sequence(self) -> int:
        """The highest number that this node has issued."""
        return self._profile.origin.sequence

    @property
    def next_hops(self) -> Mapping[Prefix, NextHop]:
        """What the kernel should hold."""
        return self._forwarding.routes

    @property
    def gateway(self) -> Address:
        """The other node whose default route is in use, or 0."""
        entry = self._forwarding.chosen.get(DEFAULT[family_of(self._context.identity)])
        return origin_of(entry.destination) if entry and entry.via else 0

    def origins(self) -> dict[Prefix, Address]:
        """For each network that is routed, the other node whose offer is in use."""
        chosen = self._forwarding.chosen.items()
        found = ((prefix, origin_of(entry.destination)) for prefix, entry in chosen if entry.via)
        return {prefix: origin for prefix, origin in found if origin}

    def is_adopted(self, prefix: Prefix) -> bool:
        """Whether it is still routed as an earlier run left it."""
        return prefix in self._forwarding.adopted

    def offers(self, prefix: Prefix) -> dict[Destination, Offer]:
        """What it has to say of each origin, whether or not that has gone out yet."""
        return {entry.destination: entry.offer for entry in self._forwarding.entries_for(prefix)}

    def route(self, destination: Destination) -> RouteView | None:
        entry = self._context.entries.get(destination)
        return self._route(entry) if entry else None

    def routes(self) -> Iterator[RouteView]:
        """Safe to consume a little at a time while the router runs."""
        adopted = dict(self._forwarding.adopted)
        for entry in list(self._context.entries.values()):
            if entry.reachable or prefix_of(entry.destination) not in adopted:
                yield self._route(entry)
        for prefix, hop in adopted.items():
            yield self._adopted(prefix, hop)

    def costs(self) -> dict[Destination, float]:
        """Of each reachable destination, which is 0 for our own. Far quicker than `routes`."""
        entries = self._context.entries.items()
        return {to: _hops(entry.route.cost) for to, entry in entries if entry.reachable}

    def look_up(self, address: Address) -> RouteView | None:
        """The live route that a packet for this address would take."""
        entry, chosen = self._context.entries.get(address), self._forwarding.chosen
        if not (entry and entry.reachable):
            networks = [prefix for prefix in chosen if contains(prefix, address)]
            entry = chosen[max(networks, key=length_of)] if networks else None
        return self._route(entry) if entry else None

    def explain(self, address: Address, now: float) -> list[Explanation]:
        """The longest prefix that serves it, or else the longest broken one; one per origin."""
        adopted, entries = self._forwarding.adopted, self._context.entries.values()
        known = [entry for entry in entries if contains(prefix_of(entry.destination), address)]
        served = {prefix_of(entry.destination) for entry in known if entry.reachable}
        served.update(prefix for prefix in self.next_hops if contains(prefix, address))
        prefixes = served or {prefix_of(entry.destination) for entry in known}
        if not prefixes:
            return []
        prefix = max(prefixes, key=length_of)
        if prefix in adopted:
            reason = "left in the kernel by the previous run, and not yet confirmed"
            return [Explanation(self._adopted(prefix, adopted[prefix]), reason, [])]
        explanations = []
        used, origins = self._forwarding.chosen.get(prefix), self._forwarding.entries_for(prefix)
        for entry in sorted(origins, key=lambda one: (one is not used, one.route.cost)):
            route = self._route(entry)
            candidates = [
                self._candidate(entry, neighbor, offer, now)
                for neighbor in self._context.neighbors.values()
                if (offer := _offer(entry, neighbor))
            ]
            candidates.sort(key=lambda c: (not c.chosen, c.cost or NEVER))
            explanations.append(Explanation(route, self._reason(entry, route), candidates))
        return explanations

    def declined(self, address: Address) -> dict[Destination, NextHop]:
        """Routes to this address that a neighbour offers and our filter refuses, longest first."""
        found = [
            (destination, neighbor.hop)
            for neighbor in self._context.neighbors.values()
            for destination in (neighbor.declined if neighbor.link.up else ())
            if contains(prefix_of(destination), address) and not self._table.accepts(destination)
        ]
        return dict(sorted(found, key=lambda item: (-length_of(item[0]), item)))

    def neighbor(self, hop: NextHop, now: float) -> NeighborView | None:
        """Its `routes` counts table entries, since counting the kernel's routes takes long."""
        neighbor = self._context.neighbors.get(hop)
        return self._neighbor(neighbor, neighbor.routes, now) if neighbor else None

    def neighbors(self, now: float) -> list[NeighborView]:
        used = Counter(self.next_hops.values())
        return [self._neighbor(n, used[n.hop], now) for n in self._context.neighbors.values()]

    def addresses_of(self, hop: NextHop) -> list[Address]:
        """Those that a neighbour advertises as its own."""
        neighbor = self._context.neighbors[hop]
        if neighbor.peer.says_hello:
            own = [to for to, offer in neighbor.offers.items() if not offer.hops]
        else:
            entries = self._context.entries.items()
            own = [to for to, entry in entries if entry.via is neighbor and entry.route.hops == 1]
        return [to for to in own if not origin_of(to)]

    def _neighbor(self, neighbor: Neighbor, routes: int, now: float) -> NeighborView:
        link = neighbor.link
        return NeighborView(
            hop=neighbor.hop,
            identity=_identity(neighbor),
            state=_link_state(neighbor),
            profile="default" if neighbor.peer.says_hello else "classic",
            rx_quality=link.estimator.rx if neighbor.peer.counts_broadcasts else None,
            tx_quality=link.estimator.tx if link.state is not LinkState.ONE_WAY else None,
            samples=link.estimator.samples,
            few_samples=link.estimator.few_samples,
            cost=link.cost / HOP_COST if link.up else None,
            base_cost=neighbor.interface.cost / HOP_COST,
            tries=link.tries,
            heard_at=neighbor.heard_at,
            since=link.since,
            round_trip=link.round_trip,
            probe_timeout=link.check_time(neighbor.interface.timing, now, busy=False),
            routes=routes,
            reachable=self._context.is_reachable(neighbor.identity),
            mtu=neighbor.mtu,
            broadcasts_sent=link.estimator.sent,
            broadcasts_heard=link.estimator.heard,
            answered_at=link.answered_at,
            hello_interval=link.interval,
        )

    def _adopted(self, prefix: Destination, hop: NextHop) -> RouteView:
        started_at, settling_time = self._context.started_at, self._context.settings.settling_time
        return RouteView(prefix, hop, None, None, 0, started_at, settling_time, "adopted")

    def _route(self, entry: Entry) -> RouteView:
        route, reachable = entry.route, entry.reachable
        state: RouteState = "active"
        if entry.local:
            state = "local"
        elif not reachable:
            state = "broken"
        elif entry.refused:
            state = "refused"
        elif self._forwarding.chosen.get(prefix_of(entry.destination), entry) is not entry:
            state = "standby"
        elif entry.settled_at != NEVER or entry.need in _WANTS_CHEAPER:
            state = "settling"
        return RouteView(
            destination=entry.destination,
            next_hop=entry.via.hop if entry.via else None,
            hops=route.hops if reachable else None,
            cost=_hops(route.cost) if reachable else None,
            sequence=route.sequence,
            installed_at=entry.installed_at,
            settling_time=entry.settling_time,
            state=state,
        )

    def _candidate(
        self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float
    ) -> CandidateView:
        chosen = neighbor is entry.via
        safe = chosen or self._table.is_safe(entry, neighbor, offer, now)
        cost = offer.cost + neighbor.link.cost
        if chosen:
            note = "in use"
        elif not neighbor.link.up:
            note = "link is down"
        elif offer.cost >= STANDBY_COST > entry.route.cost:
            note = "its packets leave by another origin"
        elif safe:
            note = "ready as a backup, " + (
                "no cheaper" if cost == entry.route.cost else "costs more"
            )
        elif is_feasible(entry, neighbor, offer):
            note = "its number predates our start, so it might lead back through us"
        elif offer.sequence == entry.best_sequence:
            note = "no nearer than we are, so it might lead back through us"
        else:
            note = "has an older sequence number"
        total = _hops(cost) if neighbor.link.up else None
        return CandidateView(
            neighbor.hop, offer.sequence, offer.hops + 1, total, safe, chosen, note
        )

    def _reason(self, entry: Entry, route: RouteView) -> str:
        if route.state == "broken":
            if entry.need == Need.ROUTE:
                return "no offer is provably loop-free; a fresh sequence number has been requested"
            return "no neighbour offers a route"
        if fixed := _FIXED_REASONS.get(route.state):
            return fixed
        if entry.need in _WANTS_CHEAPER:
            return f"{self._table.rule}; a cheaper one is waiting for a fresh sequence number"
        return self._table.rule


def _hops(cost: int) -> float:
    return (cost - STANDBY_COST if cost >= STANDBY_COST else cost) / HOP_COST


def _identity(neighbor: Neighbor) -> Address:
    if not is_link_local(neighbor.identity):
        return neighbor.identity
    # Its hellos give none, but its table starts with itself.
    own = (to for to, offer in neighbor.offers.items() if not offer.hops and not origin_of(to))
    return min(own, default=neighbor.identity)


def _link_state(neighbor: Neighbor) -> Literal["up", "one-way", "down"]:
    link = neighbor.link
    if link.up:
        return "up"
    return "down" if link.dead and neighbor.heard_at <= link.since else "one-way"


def _offer(entry: Entry, neighbor: Neighbor) -> Offer | None:
    if neighbor is entry.via and entry.destination not in neighbor.offers:
        # The classic profile keeps no offers, but the route implies this one.
        return entry.route._replace(
            hops=entry.route.hops - 1, cost=entry.route.cost - neighbor.link.cost
        )
    return neighbor.offers.get(entry.destination)


_WANTS_CHEAPER = (Need.BETTER, Need.MUCH_BETTER)
_FIXED_REASONS = {
    "local": "it belongs to this node",
    "refused": "the kernel refused this route, so it is not advertised",
    "standby": "another origin of this prefix is in use, and is kept while it works",
}
