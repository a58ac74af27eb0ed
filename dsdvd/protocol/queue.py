"""Packets that wait for a route."""

from collections import deque
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from dsdvd.protocol.addresses import Address, Prefix, contains, is_host
from dsdvd.protocol.settings import Settings

T = TypeVar("T")


class Queued(NamedTuple, Generic[T]):
    packet: T
    size: int
    queued_at: float


@dataclass
class PacketQueue(Generic[T]):
    """First come, first kept: a full queue refuses the newcomer."""

    settings: Settings
    waiting: dict[Address, deque[Queued[T]]] = field(default_factory=dict)
    packets: int = 0
    size: int = 0

    def add(self, destination: Address, packet: T, size: int, now: float) -> bool:
        limits = self.settings
        if (
            not limits.queue
            or len(self.waiting.get(destination, ())) >= limits.queue_per_destination
            or self.packets >= limits.queue_packets
            or self.size + size > limits.queue_bytes
        ):
            return False
        self.waiting.setdefault(destination, deque()).append(Queued(packet, size, now))
        self.packets += 1
        self.size += size
        return True

    def release(self, prefix: Prefix) -> list[T]:
        """Take the packets that a route to this prefix serves, oldest first per destination."""
        if is_host(prefix):
            served = [prefix]
        else:
            served = [address for address in self.waiting if contains(prefix, address)]
        released = []
        for address in served:
            while address in self.waiting:
                released.append(self._pop(address))
        return released

    def expire(self, now: float) -> list[T]:
        """Take the packets that have waited too long."""
        expired = []
        for address, held in list(self.waiting.items()):
            while held and held[0].queued_at + self.settings.queue_time <= now:
                expired.append(self._pop(address))
        return expired

    def next_deadline(self) -> float:
        oldest = min((held[0].queued_at for held in self.waiting.values()), default=float("inf"))
        return oldest + self.settings.queue_time

    def _pop(self, address: Address) -> T:
        held = self.waiting[address].popleft()
        if not self.waiting[address]:
            del self.waiting[address]
        self.packets -= 1
        self.size -= held.size
        return held.packet
