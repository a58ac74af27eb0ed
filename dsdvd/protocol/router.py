"""One DSDV router for one address family: all that changes it. `view` is for looking.

After any call that gives the router news, and whenever `next_deadline()` arrives, a driver calls
`advance`, applies `take_routes`, and only then sends `take_packets`. That order puts a route in
the kernel before it is advertised, which loop freedom depends on.
"""

import random
from collections.abc import Callable, Iterable
from functools import partial

from dsdvd.protocol.addresses import (
    Address,
    Prefix,
    family_of,
    make_destination,
)
from dsdvd.protocol.airtime import LARGEST_PACKET, USUAL_MTU, Budget, Priority
from dsdvd.protocol.classic.profile import ClassicProfile
from dsdvd.protocol.core.advertiser import Urgency
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.neighbor import Interface, Neighbor
from dsdvd.protocol.core.profile import Accepts, Adopted, Profile
from dsdvd.protocol.default.profile import DefaultProfile
from dsdvd.protocol.events import Event, KernelProbe, NextHop
from dsdvd.protocol.messages import HOP_COST, Goodbye, Outgoing, Packet
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.settings import Settings
from dsdvd.protocol.timing import derive
from dsdvd.protocol.views import RouterView

_GOODBYES = 3  # Broadcasts get no retries, and there will be no second chance.
_SMALLEST_PACKET = 256  # Whatever a neighbour says, a record and a signature must fit.


class Router:
    def __init__(
        self,
        settings: Settings,
        measure: Callable[[Packet], int],
        *,
        now: float,
        rng: random.Random,
        sequence: int = 0,
        accepts: Accepts = lambda destination: True,
        adopted: Adopted | None = None,
    ) -> None:
        """`measure` gives a packet's size on the wire, from the IP header on.

        `adopted` holds the routes that an earlier run left in the kernel.
        """
        self._context = context = Context(settings, rng, now, rng.randrange(1, 1 << 32), measure)
        kind = DefaultProfile if settings.fast_repair else ClassicProfile
        self._profile: Profile = kind(context, sequence, accepts, adopted or {})
        self.probes_links = self._profile.probes_links
        self._table = self._profile.table
        self._forwarding = self._profile.forwarding
        self._advertiser = self._profile.advertiser
        self.view = RouterView(context, self._profile)
        self._farewell: list[Outgoing] | None = None

    @property
    def settings(self) -> Settings:
        return self._context.settings

    @property
    def instance(self) -> int:
        return self._context.instance

    def belongs_to(self, hop: NextHop, address: Address) -> bool:
        entry = self._context.entries.get(address)
        direct = entry and entry.via and entry.via.hop == hop and entry.route.hops == 1
        return address == hop.address or bool(direct)

    def largest_packet(self, interface: str) -> int:
        """The size of IP packet that every neighbour on this interface can take."""
        context = self._context
        mtus = [n.mtu for n in context.neighbors.values() if n.mtu and n.hop.interface == interface]
        if own := context.interfaces.get(interface):
            mtus.append(own.mtu)
        return max(_SMALLEST_PACKET, min([LARGEST_PACKET, *mtus]))

    def has_neighbor(self, hop: NextHop) -> bool:
        return hop in self._context.neighbors

    def is_up(self, hop: NextHop) -> bool:
        neighbor = self._context.neighbors.get(hop)
        return neighbor is not None and neighbor.link.up

    def has_table_of(self, hop: NextHop, instance: int) -> bool:
        """Whether we hold all the routes of this run of a neighbour."""
        neighbor = self._context.neighbors.get(hop)
        sync = neighbor.sync if neighbor and neighbor.instance == instance else None
        return sync is not None and sync.in_sync and not sync.adopting

    def has_entry(self, address: Address) -> bool:
        return address in self._context.entries

    def is_reachable(self, address: Address) -> bool:
        return self._context.is_reachable(address)

    def set_interface(
        self,
        name: str,
        address: Address,
        now: float,
        *,
        cost: float = 1.0,
        hello_interval: float | None = None,
        budget: Budget | None = None,
        kernel_probes: bool = False,
        mtu: int = USUAL_MTU,
    ) -> None:
        """Add or update an interface; `cost` is that of a clean link on it, in hops.

        With `kernel_probes`, the driver sends `take_probes` and reports the link's traffic.
        """
        old = self._context.interfaces.get(name)
        interface = old or Interface(name, address, budget or Budget(), derive(self.settings))
        interface.kernel_probes, interface.mtu = kernel_probes, mtu
        wanted = (address, max(HOP_COST, round(cost * HOP_COST)), hello_interval)
        if not old or (old.address, old.cost, old.hello_interval) != wanted:
            interface.address, interface.cost, interface.hello_interval = wanted
            self._context.interfaces[name] = interface
            self._profile.interface_changed(interface, now)

    def remove_interface(self, name: str, now: float) -> None:
        if interface := self._context.interfaces.get(name):
            for neighbor in self._context.neighbors_on(interface):
                self._context.forgot_at = now
                self._profile.remove(neighbor, "interface gone", now)
            del self._context.interfaces[name]
            interface.budget.set_neighbors(family_of(interface.address), 0)
            self._profile.interface_removed(interface)
        self._forwarding.disown(lambda prefix, hop: hop.interface == name)

    def announce(self, interface: str, now: float) -> None:
        """Broadcast soon, since the neighbours should hear us: our MAC address is new, say."""
        if known := self._context.interfaces.get(interface):
            self._profile.announce(known, now)

    def set_local(
        self, addresses: Iterable[Address], prefixes: Iterable[Prefix], now: float
    ) -> None:
        """Replace this node's own addresses and the networks that it offers."""
        context, own = self._context, set(addresses)
        usable = own or {interface.address for interface in context.interfaces.values()}
        if context.identity not in usable:
            context.identity = min(usable, default=0)
        if context.identity:
            own.update(make_destination(prefix, context.identity) for prefix in prefixes)
        self._table.set_local(own, now)

    def set_relaying(self, relaying: bool, now: float) -> None:
        """A node that cannot forward keeps its routes, but advertises only its own."""
        if relaying != self._context.relaying:
            self._context.relaying = relaying
            for entry in self._context.entries.values():
                self._advertiser.note(entry, Urgency.URGENT, now)

    def reconfigure(self, settings: Settings, accepts: Accepts, now: float) -> None:
        """The profile stays as it is."""
        self._context.settings = settings
        self._table.set_filter(accepts, now)
        self._profile.settings_changed(now)
        for neighbor in list(self._context.neighbors.values()):
            self._profile.review(neighbor, now)

    def receive(self, interface: str, source: Address, packet: Packet, now: float) -> bool:
        """Whether the packet was taken as a neighbour's."""
        known = self._context.interfaces.get(interface)
        return known is not None and self._profile.receive(known, source, packet, now)

    def link_used(self, hop: NextHop, now: float) -> None:
        """The kernel has sent users' traffic to this next hop."""
        self._on_link(self._profile.link_used, hop, now)

    def probe_answered(self, hop: NextHop, now: float, round_trip: float | None = None) -> None:
        """`round_trip` is from the latest probe's leaving to this answer's arrival, if the driver
        can time that without the delays of its own process.
        """
        self._on_link(partial(self._profile.probe_answered, timed=round_trip), hop, now)

    def neighbor_seen(self, hop: NextHop, now: float) -> None:
        """A frame came from this neighbour while a probe was out: it is congested, not dead."""
        self._on_link(self._profile.neighbor_seen, hop, now)

    def route_wanted(self, address: Address, now: float) -> None:
        """A packet is waiting for this destination."""
        if entry := self._context.entries.get(address):
            self._table.route_wanted(entry, now)

    def set_refused(self, prefix: Prefix, refused: bool, now: float) -> None:
        """A route that the kernel refuses is not advertised."""
        for entry in self._forwarding.set_refused(prefix, refused):
            self._advertiser.note(entry, Urgency.URGENT, now)

    def shut_down(self, now: float) -> None:
        context, messages = self._context, [*self._profile.last_words(), Goodbye()]
        self._farewell = [
            context.broadcast(interface, messages, Priority.VITAL, now)
            for interface in context.interfaces.values()
            for _ in range(_GOODBYES)
        ]
        for interface in context.interfaces.values():
            interface.budget.set_neighbors(family_of(interface.address), 0)
        context.interfaces.clear()
        context.neighbors.clear()
        self._forwarding.clear()

    def advance(self, now: float) -> None:
        if self._farewell is None:
            self._profile.advance(now)

    def take_routes(self) -> dict[Prefix, NextHop | None]:
        """Changes for the kernel since the last call; None removes a route."""
        return self._forwarding.take_changes()

    def take_packets(self, now: float, *, updates: bool = True) -> list[Outgoing]:
        """With `updates` off, while kernel writes are outstanding, nothing new is advertised."""
        if self._farewell is not None:
            farewell, self._farewell = self._farewell, []
            return farewell
        return self._profile.take_packets(now, updates and self._forwarding.settled)

    def take_probes(self) -> list[KernelProbe]:
        """Neighbours to send one ARP request or solicitation each. Their kernels answer, so a
        daemon that is slow or restarting does not look like a dead link.
        """
        return self._profile.take_probes()

    def take_events(self) -> list[Event]:
        events, self._context.events = self._context.events, []
        return events

    def next_deadline(self, *, updates: bool = True) -> float:
        return self._profile.next_deadline(updates) if self._farewell is None else NEVER

    def _on_link(self, handle: Callable[[Neighbor, float], None], hop: NextHop, now: float) -> None:
        if neighbor := self._context.neighbors.get(hop):
            handle(neighbor, now)
            self._profile.review(neighbor, now)
