"""One DSDV router for one address family: the only class that a driver needs.

After any call that gives the router news, and whenever `next_deadline()` arrives, a driver calls
`advance`, applies `take_routes`, and only then sends `take_packets`. That order puts a route in
the kernel before it is advertised, which loop freedom depends on.
"""

import random
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from dsdvd.protocol.addresses import Address, Destination, Prefix, make_destination
from dsdvd.protocol.advertiser import Advertiser, Urgency
from dsdvd.protocol.classic_table import ClassicTable
from dsdvd.protocol.context import Context
from dsdvd.protocol.default_table import DefaultTable
from dsdvd.protocol.events import Event, NextHop
from dsdvd.protocol.forwarding import Forwarding
from dsdvd.protocol.inbound import Inbound
from dsdvd.protocol.links import Links
from dsdvd.protocol.messages import (
    HOP_COST,
    INFINITY,
    OLD,
    Goodbye,
    Message,
    Outgoing,
    Packet,
    Record,
    Update,
)
from dsdvd.protocol.neighbor import Interface, Neighbor
from dsdvd.protocol.origin import Origin
from dsdvd.protocol.output import Output
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.requests import Need, Requests
from dsdvd.protocol.settings import Settings
from dsdvd.protocol.table import Table

_GOODBYES = 3  # Broadcasts get no retries, and there will be no second chance.


class Router:
    def __init__(
        self,
        settings: Settings,
        *,
        now: float,
        rng: random.Random,
        sequence: int = 0,
        accepts: Callable[[Destination], bool] = lambda destination: True,
        adopted: Mapping[Prefix, NextHop] | None = None,
    ) -> None:
        """`adopted` holds the routes that an earlier run left in the kernel."""
        self.context = context = Context(settings, rng, now)
        self._links = links = Links(context, self._on_link_change)
        self._advertiser = advertiser = Advertiser(context)
        self._origin = origin = Origin(context, advertiser, sequence)
        requests = Requests(context)
        self.forwarding = forwarding = Forwarding(context, adopted or {}, links.probe)
        kind = DefaultTable if settings.fast_repair else ClassicTable
        self.table: Table = kind(context, accepts, origin, advertiser, forwarding, requests)
        self._output = Output(context, advertiser, origin, forwarding, requests)
        self._inbound = Inbound(context, links, self.table, self._output)
        self._identity: Address = 0
        self._farewell: list[Outgoing] | None = None

    @property
    def settings(self) -> Settings:
        return self.context.settings

    @property
    def counters(self) -> Counter[str]:
        return self.context.counters

    @property
    def instance(self) -> int:
        return self._output.instance

    @property
    def sequence(self) -> int:
        """The highest number that this node has issued."""
        return self._origin.sequence

    @property
    def routes(self) -> dict[Prefix, NextHop]:
        """What the kernel should hold."""
        return self.forwarding.routes

    def set_interface(
        self,
        name: str,
        address: Address,
        now: float,
        *,
        cost: float = 1.0,
        hello_interval: float | None = None,
    ) -> None:
        """Add or update an interface; `cost` is that of a clean link on it, in hops."""
        context, settings = self.context, self.context.settings
        old = context.interfaces.get(name)
        interface = context.interfaces.setdefault(name, Interface(name, address))
        wanted = (address, max(HOP_COST, round(cost * HOP_COST)), hello_interval)
        if old and (old.address, old.cost, old.hello_interval) == wanted:
            return
        interface.address, interface.cost, interface.hello_interval = wanted
        first_dump = settings.update_interval if settings.fast_repair else 0.05
        dump_at = now + first_dump * context.rng.uniform(0.5, 1)
        self._advertiser.dump_at = min(self._advertiser.dump_at, dump_at)
        if settings.fast_repair:
            interface.hello_at = min(interface.hello_at, now + 0.5)
            self._links.stir(interface, now)
        for neighbor in list(context.neighbors.values()):
            if neighbor.interface is interface:
                neighbor.cost = 0  # Below any real cost, so hysteresis cannot keep the old one.
                self._inbound.review(neighbor, now)

    def remove_interface(self, name: str, now: float) -> None:
        interface = self.context.interfaces.pop(name, None)
        for neighbor in list(self.context.neighbors.values()):
            if neighbor.interface is interface:
                self._links.remove(neighbor, "interface gone", now)
        self.forwarding.disown(lambda prefix, hop: hop.interface == name)

    def set_local(
        self, addresses: Iterable[Address], prefixes: Iterable[Prefix], now: float
    ) -> None:
        """Replace this node's own addresses and the networks that it offers."""
        own = set(addresses)
        usable = own or {interface.address for interface in self.context.interfaces.values()}
        if self._identity not in usable:
            self._identity = min(usable, default=0)
        if self._identity:
            own.update(make_destination(prefix, self._identity) for prefix in prefixes)
        self.table.set_local(own, now)

    def reconfigure(
        self, settings: Settings, accepts: Callable[[Destination], bool], now: float
    ) -> None:
        if settings.fast_repair != self.settings.fast_repair:
            raise ValueError("a running router cannot change profile")
        self.context.settings, self.table.accepts = settings, accepts
        self.table.apply_filter(now)
        self._advertiser.dump_at = min(self._advertiser.dump_at, now + settings.update_interval)
        for neighbor in list(self.context.neighbors.values()):
            neighbor.synced = 0  # What was filtered out before may be wanted now.
            self._inbound.review(neighbor, now)

    def receive(self, interface: str, source: Address, packet: Packet, now: float) -> None:
        if link := self.context.interfaces.get(interface):
            self._inbound.receive(link, source, packet, now)

    def probe_started(self, hop: NextHop, now: float) -> None:
        """The kernel has begun to probe this next hop."""
        self._inbound.on_liveness(self._links.probe_started, hop, now)

    def probe_answered(self, hop: NextHop, now: float) -> None:
        self._inbound.on_liveness(self._links.probe_answered, hop, now)

    def probe_failed(self, hop: NextHop, now: float) -> None:
        self._inbound.on_liveness(self._links.probe_failed, hop, now)

    def neighbor_seen(self, hop: NextHop, now: float) -> None:
        """A frame came from this neighbour while a probe was out: it is congested, not dead."""
        self._inbound.on_liveness(self._links.seen, hop, now)

    def route_wanted(self, address: Address, now: float) -> None:
        """A packet is waiting for this destination, so don't sit out a long back-off."""
        entry = self.context.entries.get(address)
        if entry is not None and entry.need == Need.ROUTE and entry.ask_at > now + 0.5:
            entry.ask_at, entry.asks = now, 2
            self.table.review(entry, now)

    def set_refused(self, prefix: Prefix, refused: bool, now: float) -> None:
        """A route that the kernel refuses is not advertised."""
        if refused == (prefix in self.forwarding.refused) or prefix not in self.routes:
            return
        self.forwarding.refused.symmetric_difference_update((prefix,))
        for entry in self.forwarding.entries_for(prefix):
            entry.refused = refused and not entry.local
            self._advertiser.note(entry, Urgency.URGENT, now)

    def shut_down(self, now: float) -> None:
        own = [
            Record(destination, entry.route.sequence | 1, 0, INFINITY, OLD)
            for destination, entry in self._origin.entries.items()
        ]
        # Goodbye says it all, but the ns-3 format can only retract.
        messages: list[Message] = [] if self.settings.fast_repair else [Update(own)]
        self._farewell = [
            self._output.broadcast(interface, [*messages, Goodbye()])
            for interface in self.context.interfaces.values()
            for _ in range(_GOODBYES)
        ]
        self.context.interfaces.clear()
        self.context.neighbors.clear()
        self.forwarding.clear()

    def advance(self, now: float) -> None:
        if self._farewell is not None:
            return
        self._inbound.advance(now)
        self.table.advance(now)
        self.forwarding.advance(now)

    def take_routes(self) -> dict[Prefix, NextHop | None]:
        """Changes for the kernel since the last call; None removes a route."""
        return self.forwarding.take_changes()

    def take_packets(self, now: float, *, updates: bool = True) -> list[Outgoing]:
        """With `updates` off, while kernel writes are outstanding, nothing new is advertised."""
        if self._farewell is not None:
            farewell, self._farewell = self._farewell, []
            return farewell
        return self._output.take(now, updates)

    def take_events(self) -> list[Event]:
        events, self.context.events = self.context.events, []
        return events

    def next_deadline(self, *, updates: bool = True) -> float:
        if self._farewell is not None:
            return NEVER
        return min(
            self._inbound.due_at,
            self._output.next_deadline(updates),
            self.table.timers.next_at(),
            self.forwarding.next_deadline(),
        )

    def _on_link_change(self, neighbor: Neighbor, now: float) -> None:
        if not neighbor.up:
            self.forwarding.disown(lambda prefix, hop: hop == neighbor.hop)
        self.table.neighbor_changed(neighbor, now)
