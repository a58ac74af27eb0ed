"""What the 802.11 channel's radios have spent, and how well the channel kept time."""

from collections.abc import Iterator
from dataclasses import dataclass

from dsdvd.lab.node import Node


@dataclass(frozen=True, slots=True)
class Airtime:
    """Seconds of transmission, retries included, by what the frames carried."""

    routing: float = 0.0
    discovery: float = 0.0  # ARP and neighbour discovery
    data: float = 0.0  # any other UDP or TCP
    other: float = 0.0  # 802.11's acknowledgements, ICMP and the rest

    @property
    def control(self) -> float:
        return self.routing + self.discovery

    @property
    def all(self) -> float:
        return self.control + self.data + self.other

    def __sub__(self, earlier: "Airtime") -> "Airtime":
        return Airtime(*(a - b for a, b in zip(self, earlier, strict=True)))

    def __iter__(self) -> Iterator[float]:
        return iter((self.routing, self.discovery, self.data, self.other))


@dataclass(frozen=True, slots=True)
class Usage:
    """A stretch of the channel's time. Subtract two readings for the stretch between them."""

    seconds: float
    late_seconds: float  # of those, how many passed over 20 ms behind the clock
    nodes: dict[Node, Airtime]

    @property
    def total(self) -> Airtime:
        return Airtime(*map(sum, zip(*self.nodes.values(), strict=True)))

    @property
    def control(self) -> float:
        """All nodes' control airtime as a share of the time. Distant nodes can send at once."""
        return self.total.control / self.seconds

    @property
    def busiest(self) -> float:
        """The same, for the one node that spent most."""
        return max(airtime.control for airtime in self.nodes.values()) / self.seconds

    @property
    def late(self) -> float:
        return self.late_seconds / self.seconds

    def __sub__(self, earlier: "Usage") -> "Usage":
        return Usage(
            self.seconds - earlier.seconds,
            self.late_seconds - earlier.late_seconds,
            {node: airtime - earlier.nodes[node] for node, airtime in self.nodes.items()},
        )
