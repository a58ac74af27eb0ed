"""Data packets, and what becomes of each flow."""

from dataclasses import dataclass

from dsdvd.protocol.addresses import Address
from dsdvd.sim.scenario import Flow

PACKET_SIZE = 128


@dataclass(slots=True)
class FlowRecord:
    """A packet is deliverable if a chain of two-way links joined its ends when it was sent."""

    flow: Flow
    sent: int = 0
    delivered: int = 0
    deliverable: int = 0
    deliverable_delivered: int = 0
    last_sent_at: float = 0.0
    last_arrival_at: float | None = None
    longest_gap: float = 0.0

    @property
    def outage(self) -> float:
        """The longest silence at the receiver, less the usual time between packets."""
        since = self.flow.start if self.last_arrival_at is None else self.last_arrival_at
        return max(self.longest_gap - 1 / self.flow.rate, self.last_sent_at - since, 0.0)


@dataclass(slots=True)
class DataPacket:
    target: Address
    record: FlowRecord
    deliverable: bool
    ttl: int = 64

    def delivered(self, now: float) -> None:
        record = self.record
        record.delivered += 1
        record.deliverable_delivered += self.deliverable
        since = record.flow.start if record.last_arrival_at is None else record.last_arrival_at
        record.longest_gap = max(record.longest_gap, now - since)
        record.last_arrival_at = now
