"""Unicasts on their way out. What the budget refuses is dropped, and its sender tries again."""

from dataclasses import dataclass, field

from dsdvd.protocol.addresses import family_of
from dsdvd.protocol.airtime import MAX_TRIES, PROBE_SIZE, Priority
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.neighbor import Neighbor
from dsdvd.protocol.default.hellos import Hellos
from dsdvd.protocol.events import KernelProbe
from dsdvd.protocol.messages import Message, Outgoing, Packet, Update

_MESSAGES_AT_ONCE = 64  # About one datagram of requests.


@dataclass(slots=True)
class _Parcel:
    priority: Priority
    messages: list[Message] = field(default_factory=list)
    hello: bool = False


class Outbox:
    def __init__(self, context: Context, hellos: Hellos) -> None:
        self._context = context
        self._hellos = hellos
        self._parcels: dict[Neighbor, _Parcel] = {}
        self._probes: list[KernelProbe] = []

    def send(
        self,
        neighbor: Neighbor,
        message: Message | None,
        priority: Priority,
        now: float,
        *,
        hello: bool = False,
    ) -> bool:
        """Whether the budget allows it. `hello` puts a hello in front."""
        if not neighbor.interface.budget.allows(priority, now):
            return False
        parcel = self._parcels.setdefault(neighbor, _Parcel(priority))
        parcel.priority, parcel.hello = min(parcel.priority, priority), parcel.hello or hello
        if message is not None:
            parcel.messages.append(message)
        return True

    def probe(
        self, neighbor: Neighbor, priority: Priority, now: float, *, again: bool, padding: int
    ) -> bool:
        """Has the kernel probe it. A probe that follows a lost one may well use up its retries."""
        budget, size = neighbor.interface.budget, PROBE_SIZE[family_of(neighbor.hop.address)]
        if not budget.spend(
            priority, size + padding, now, MAX_TRIES if again else neighbor.link.tries
        ):
            return False
        budget.charge(priority, size, now, neighbor.link.tries)  # The answer is our doing too.
        self._probes.append(KernelProbe(neighbor.hop, padding))
        return True

    def holds_table(self, neighbor: Neighbor) -> bool:
        """Whether a batch of routes is waiting for it, and so is not yet charged to the budget."""
        parcel = self._parcels.get(neighbor)
        messages = parcel.messages if parcel else ()
        return any(isinstance(one, Update) and len(one.records) > 1 for one in messages)

    def take_probes(self) -> list[KernelProbe]:
        probes, self._probes = self._probes, []
        return probes

    def take_packets(self, now: float) -> list[Outgoing]:
        if not self._parcels:
            return []
        context, packets = self._context, []
        parcels, self._parcels = self._parcels, {}
        for neighbor, parcel in sorted(parcels.items(), key=lambda item: item[1].priority):
            interface, messages = neighbor.interface, parcel.messages
            if context.neighbors.get(neighbor.hop) is not neighbor:
                continue
            if parcel.hello:
                messages.insert(0, self._hellos.to_one(neighbor, now))
            for start in range(0, len(messages), _MESSAGES_AT_ONCE):
                part = messages[start : start + _MESSAGES_AT_ONCE]
                packet = Packet(context.instance, interface.counter, False, part)
                size = context.measure(packet)
                vital = parcel.priority is Priority.VITAL and not start  # A check has counted it.
                if not (vital or interface.budget.allows(parcel.priority, now)):
                    break
                interface.budget.charge(parcel.priority, size, now, neighbor.link.tries)
                packets.append(Outgoing(interface.name, neighbor.hop.address, packet))
        return packets
