"""State that the parts of one router share."""

import random
from collections import Counter
from dataclasses import dataclass, field

from dsdvd.protocol.addresses import Destination
from dsdvd.protocol.entry import Entry
from dsdvd.protocol.events import Event, NextHop
from dsdvd.protocol.messages import Message
from dsdvd.protocol.neighbor import Interface, Neighbor
from dsdvd.protocol.settings import Settings


@dataclass(slots=True)
class Context:
    settings: Settings
    rng: random.Random
    started_at: float
    interfaces: dict[str, Interface] = field(default_factory=dict)
    neighbors: dict[NextHop, Neighbor] = field(default_factory=dict)
    entries: dict[Destination, Entry] = field(default_factory=dict)
    unicast: dict[Neighbor, list[Message]] = field(default_factory=dict)
    to_greet: set[Neighbor] = field(default_factory=set)  # Their next unicast carries a hello.
    events: list[Event] = field(default_factory=list)
    counters: Counter[str] = field(default_factory=Counter)

    def send(self, neighbor: Neighbor, message: Message) -> None:
        self.unicast.setdefault(neighbor, []).append(message)

    def greet(self, neighbor: Neighbor) -> None:
        self.unicast.setdefault(neighbor, [])
        self.to_greet.add(neighbor)

    def report(self, event: Event) -> None:
        if not self.events or self.events[-1] != event:
            self.events.append(event)

    def just_started(self, now: float) -> bool:
        """Whether a neighbour might still rely on what an earlier run of this node advertised."""
        return now - self.started_at < self.settings.memory_time
