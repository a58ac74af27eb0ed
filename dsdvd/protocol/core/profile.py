"""What both profiles do with neighbours, and what each must decide for itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from dsdvd.protocol.addresses import Address, Destination, Prefix
from dsdvd.protocol.core.advertiser import Advertiser
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.estimator import Estimator
from dsdvd.protocol.core.forwarding import Forwarding
from dsdvd.protocol.core.link import Link
from dsdvd.protocol.core.liveness import TRANSITIONS, LinkEvent, LinkState
from dsdvd.protocol.core.neighbor import FIRST_RELEASE_PEER, NS3_PEER, Interface, Neighbor
from dsdvd.protocol.core.origin import Origin
from dsdvd.protocol.core.table import Table
from dsdvd.protocol.events import (
    DuplicateAddress,
    KernelProbe,
    LimitReached,
    NeighborChanged,
    NextHop,
)
from dsdvd.protocol.messages import Goodbye, Message, Outgoing, Packet
from dsdvd.protocol.pacing import NEVER

Accepts: TypeAlias = Callable[[Destination], bool]
Adopted: TypeAlias = Mapping[Prefix, NextHop]


class Profile(ABC):
    probes_links = False  # And so keeps to its airtime budget, and wants to know of traffic.
    table: Table
    forwarding: Forwarding

    def __init__(self, context: Context, sequence: int) -> None:
        self.context = context
        self.advertiser = Advertiser(context)
        self.origin = Origin(context, self.advertiser, sequence)
        self._due_at = NEVER  # When some neighbour next needs attention.

    @abstractmethod
    def interface_changed(self, interface: Interface, now: float) -> None: ...

    @abstractmethod
    def take_packets(self, now: float, updates: bool) -> list[Outgoing]: ...

    @abstractmethod
    def _send_deadline(self, updates: bool) -> float: ...

    @abstractmethod
    def _on_messages(self, neighbor: Neighbor, packet: Packet, now: float) -> None: ...

    @abstractmethod
    def _review(self, neighbor: Neighbor, now: float) -> float:
        """Act on whatever has changed or come due, and return when to look again."""

    # A profile overrides those of the following that it has a use for.

    def last_words(self) -> Sequence[Message]:
        return ()

    def settings_changed(self, now: float) -> None:
        self.advertiser.dump_by(now + self.context.settings.update_interval)

    def link_used(self, neighbor: Neighbor, now: float) -> None:
        return

    def interface_removed(self, interface: Interface) -> None:
        return

    def announce(self, interface: Interface, now: float) -> None:
        self.advertiser.dump_by(now)

    def probe_answered(self, neighbor: Neighbor, now: float, timed: float | None) -> None:
        return

    def neighbor_seen(self, neighbor: Neighbor, now: float) -> None:
        return

    def take_probes(self) -> list[KernelProbe]:
        return []

    def _on_restart(self, neighbor: Neighbor, now: float) -> None:
        return

    def receive(self, interface: Interface, source: Address, packet: Packet, now: float) -> bool:
        """Whether the packet was taken as its sender's."""
        context = self.context
        if not packet.messages or packet.instance == context.instance:
            return False
        if source == interface.address or source in self.origin.entries:
            if packet.instance:  # Formats without an instance cannot tell a twin from an echo.
                context.report(DuplicateAddress(source, ours=True))
            return False
        hop = NextHop(interface.name, source)
        neighbor = context.neighbors.get(hop)
        leaving = any(isinstance(message, Goodbye) for message in packet.messages)
        if neighbor is None:
            # A goodbye is said several times.
            neighbor = None if leaving else self._admit(hop, interface, packet.instance, now)
        elif packet.instance != neighbor.instance and not self._restart(neighbor, packet, now):
            return False
        if neighbor is None:
            return False
        neighbor.heard_at = now
        if leaving:
            self.remove(neighbor, "stopped", now)
        else:
            self._on_messages(neighbor, packet, now)
            self.review(neighbor, now)
        return True

    def advance(self, now: float) -> None:
        if now >= self._due_at:
            for neighbor in list(self.context.neighbors.values()):
                if now >= neighbor.wake_at:
                    self.review(neighbor, now)
            self._due_at = self._earliest_neighbor()
        self.table.advance(now)
        self.forwarding.advance(now)

    def next_deadline(self, updates: bool) -> float:
        return min(
            self._due_at,
            self._send_deadline(updates),
            self.table.next_deadline(),
            self.forwarding.next_deadline(),
        )

    def review(self, neighbor: Neighbor, now: float) -> None:
        was_first = neighbor.wake_at == self._due_at
        expires_at = neighbor.heard_at + self.context.settings.hold_time
        if now >= expires_at:
            self.remove(neighbor, "silent for the hold time", now)
            return
        neighbor.wake_at = min(expires_at, self._review(neighbor, now))
        if neighbor.wake_at <= self._due_at:
            self._due_at = neighbor.wake_at
        elif was_first:
            self._due_at = self._earliest_neighbor()

    def remove(self, neighbor: Neighbor, reason: str, now: float) -> None:
        del self.context.neighbors[neighbor.hop]
        self._enter(neighbor, LinkState.SILENT, reason, now)

    def on_link_event(self, neighbor: Neighbor, event: LinkEvent, now: float) -> None:
        if state := TRANSITIONS[neighbor.link.state].get(event):
            self._enter(neighbor, state, state.value, now)

    def _enter(self, neighbor: Neighbor, state: LinkState, reason: str, now: float) -> None:
        link = neighbor.link
        was_up = link.up
        link.state, link.up, link.since, link.check = state, state is LinkState.UP, now, None
        if link.up != was_up:
            self.context.report(NeighborChanged(neighbor.hop, link.up, reason))
            if was_up:
                self.forwarding.disown(lambda prefix, hop: hop == neighbor.hop)
            self.table.neighbor_changed(neighbor, now)

    def _earliest_neighbor(self) -> float:
        return min([other.wake_at for other in self.context.neighbors.values()], default=NEVER)

    def _admit(
        self, hop: NextHop, interface: Interface, instance: int, now: float
    ) -> Neighbor | None:
        context = self.context
        if len(context.neighbors) >= context.settings.max_neighbors:
            context.counters["neighbors_refused"] += 1
            context.report(LimitReached("neighbors"))
            # Senders that never answered must not be able to keep a real newcomer out.
            idle = next((n for n in context.neighbors.values() if not n.link.was_up), None)
            if idle is None:
                return None
            self.remove(idle, "displaced", now)
        timing = interface.timing
        link = Link(interface.cost, now, timing.slow_hello, Estimator(timing.link_memory))
        peer = FIRST_RELEASE_PEER if instance else NS3_PEER  # Until its messages show otherwise.
        neighbor = Neighbor(hop, interface, hop.address, peer, instance, now, link)
        context.neighbors[hop] = neighbor
        return neighbor

    def _restart(self, neighbor: Neighbor, packet: Packet, now: float) -> bool:
        """Follow a neighbour into its new run, keeping its routes; False for a bygone run."""
        current_is_alive = now - neighbor.heard_at < 2 * neighbor.link.interval
        if packet.instance == neighbor.previous_instance and current_is_alive:
            if now - neighbor.restarted_at > neighbor.interface.timing.flow_gap:  # Not just late.
                self.context.report(DuplicateAddress(neighbor.hop.address, ours=False))
            return False
        neighbor.previous_instance, neighbor.instance = neighbor.instance, packet.instance
        neighbor.restarted_at, neighbor.mtu = now, None
        neighbor.declined.clear()
        neighbor.peer = FIRST_RELEASE_PEER if packet.instance else NS3_PEER
        neighbor.link.estimator.note_restart()
        self._on_restart(neighbor, now)
        return True
