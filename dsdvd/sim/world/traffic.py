"""Data packets, and what becomes of each flow."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dsdvd.protocol.addresses import Address
from dsdvd.sim.world.scenario import Flow


@dataclass(slots=True)
class FlowRecord:
    """A packet is deliverable if a chain of two-way links joined its ends when it was sent."""

    flow: Flow
    first_at: float = 0.0  # When its first packet leaves.
    sent: int = 0
    delivered: int = 0
    deliverable: int = 0
    deliverable_delivered: int = 0
    last_sent_at: float = 0.0
    last_arrival_at: float | None = None
    longest_gap: float = 0.0
    delays: list[float] = field(default_factory=list)

    @property
    def outage(self) -> float:
        """The longest silence at the receiver, less the usual time between packets."""
        since = self.flow.start if self.last_arrival_at is None else self.last_arrival_at
        return max(self.longest_gap - 1 / self.flow.rate, self.last_sent_at - since, 0.0)

    def arrived(self, sent_at: float, deliverable: bool, now: float) -> None:
        self.delivered += 1
        self.deliverable_delivered += deliverable
        self.delays.append(now - sent_at)
        since = self.flow.start if self.last_arrival_at is None else self.last_arrival_at
        self.longest_gap = max(self.longest_gap, now - since)
        self.last_arrival_at = now


@dataclass(slots=True)
class DataPacket:
    """`delivered` is called with the time of arrival. Packets are numbered as they set out."""

    target: Address
    size: int
    delivered: Callable[[float], None]
    ttl: int = 64
    source: int = 0
    number: int = 0
