"""State that the parts of one router share."""

import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from dsdvd.protocol.addresses import Address, Destination
from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.entry import Entry
from dsdvd.protocol.core.neighbor import Interface, Neighbor
from dsdvd.protocol.events import Event, NextHop
from dsdvd.protocol.messages import COUNTER_MASK, Message, Outgoing, Packet
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.settings import Settings
from dsdvd.protocol.timing import Timing, derive


@dataclass(slots=True)
class Context:
    settings: Settings
    rng: random.Random
    started_at: float
    instance: int  # Random, and new for each run.
    measure: Callable[[Packet], int]  # The bytes of the IP packets that carry it.
    identity: Address = 0  # The address that names this node.
    relaying: bool = True
    forgot_at: float = -NEVER  # When neighbours last went with their interface, unwarned.
    interfaces: dict[str, Interface] = field(default_factory=dict)
    neighbors: dict[NextHop, Neighbor] = field(default_factory=dict)
    entries: dict[Destination, Entry] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    counters: Counter[str] = field(default_factory=Counter)

    def broadcast(
        self, interface: Interface, messages: list[Message], priority: Priority, now: float
    ) -> Outgoing:
        # A burst shares one fade, so it counts as one sample. Every hello counts.
        apart = now >= interface.counted_at + interface.timing.retry
        if counted := apart or priority is Priority.VITAL:
            interface.counter, interface.counted_at = (interface.counter + 1) & COUNTER_MASK, now
        packet = Packet(self.instance, interface.counter, counted, messages)
        interface.budget.charge(priority, self.measure(packet), now)
        return Outgoing(interface.name, None, packet)

    @property
    def timing(self) -> Timing:
        """For what goes out on every interface: that of the most crowded."""
        crowded = max(self.interfaces.values(), key=lambda one: one.neighbors, default=None)
        return crowded.timing if crowded else derive(self.settings)

    def is_reachable(self, destination: Destination) -> bool:
        entry = self.entries.get(destination)
        return entry is not None and entry.reachable

    def neighbors_on(self, interface: Interface) -> list[Neighbor]:
        return [neighbor for neighbor in self.neighbors.values() if neighbor.interface is interface]

    def report(self, event: Event) -> None:
        if not self.events or self.events[-1] != event:
            self.events.append(event)

    def just_started(self, now: float) -> bool:
        """Whether a neighbour might still rely on what an earlier run of this node advertised."""
        return now - self.started_at < self.settings.memory_time
