"""Putting hellos and the change log into broadcasts, as fast as each interface's budget allows."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.advertiser import BATCH, BATCH_GAP, Advertiser
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.neighbor import Interface, Neighbor
from dsdvd.protocol.default.hellos import Hellos
from dsdvd.protocol.default.outbox import Outbox
from dsdvd.protocol.default.ranges import Ranges, union
from dsdvd.protocol.messages import CatchUp, Message, Nack, Outgoing, Update
from dsdvd.protocol.pacing import NEVER

_RECORD_BYTES = 12  # A generous guess, to size a batch before it is encoded.
_MIN_BATCH = 100  # About one datagram.


@dataclass(slots=True)
class _Stream:
    """How much of the log has been broadcast on an interface, and what is to be again."""

    sent: int
    rest_until: float = -NEVER  # After a large batch.
    repair: Ranges = field(default_factory=list)
    repair_at: float = NEVER  # Until then it waits for a hello to ride.


@dataclass
class Output:
    _context: Context
    _advertiser: Advertiser
    _hellos: Hellos
    _outbox: Outbox
    _nacks: Callable[[Interface], list[Nack]]
    _streams: dict[Interface, _Stream] = field(default_factory=dict)

    @property
    def backlogged(self) -> bool:
        """Whether some interface has yet to send what is in the log already."""
        head = self._advertiser.head
        return any(stream.sent < head for stream in self._streams.values())

    def start(self, interface: Interface) -> None:
        self._streams[interface] = _Stream(self._advertiser.head)

    def stop(self, interface: Interface) -> None:
        del self._streams[interface]

    def next_deadline(self, updates: bool) -> float:
        deadline = self._advertiser.trigger_at if updates else NEVER
        for interface in self._context.interfaces.values():
            deadline = min(deadline, self._hellos.due_at(interface))
            if updates:
                deadline = min(deadline, *self._updates_at(interface))
        return deadline

    def on_nack(self, interface: Interface, nack: Nack, now: float) -> None:
        # Someone who has nothing yet should not wait for a slow hello.
        at = self._gathered_at(interface, now) if nack.after == 0 else NEVER
        self._repair(interface, nack.after, nack.upto, at)

    def on_catch_up(self, neighbor: Neighbor, ask: CatchUp, now: float) -> None:
        interface = neighbor.interface
        stream = self._streams[interface]
        wanted = ask.after < stream.sent and not self._outbox.holds_table(neighbor)
        if wanted and interface.budget.allows(Priority.REPAIR, now):
            upto = min(ask.upto or stream.sent, stream.sent)
            limit = _batch(interface, Priority.REPAIR, now, neighbor.link.tries)
            update = self._advertiser.changes(ask.after, upto, now, limit)
            self._outbox.send(neighbor, update, Priority.REPAIR, now)

    def dump(self, at: float) -> None:
        """The whole table again, by `at` or with an earlier hello."""
        for interface in self._context.interfaces.values():
            self._repair(interface, 0, 0, at)

    def hello_due(self, now: float) -> bool:
        return any(now >= self._hellos.due_at(i) for i in self._context.interfaces.values())

    def take(self, now: float, updates: bool) -> list[Outgoing]:
        packets = []
        for interface in self._context.interfaces.values():
            messages: list[Message] = []
            priority = Priority.REPAIR
            hello = now >= self._hellos.due_at(interface)
            if updates:
                messages, priority = self._updates(interface, hello, now)
            if hello:
                messages = [self._hellos.to_all(interface, now), *self._nacks(interface), *messages]
                priority = Priority.VITAL
            if messages:
                packets.append(self._context.broadcast(interface, messages, priority, now))
        return packets

    def _updates_at(self, interface: Interface) -> tuple[float, float]:
        """When news, and when a repair, can go without a hello."""
        stream, budget = self._streams[interface], interface.budget
        news_at = repair_at = NEVER
        if stream.sent < self._advertiser.head:
            news_at = max(stream.rest_until, budget.ready_at(self._news_priority(stream)))
        if stream.repair:
            repair_at = max(stream.rest_until, stream.repair_at, budget.ready_at(Priority.REPAIR))
        return news_at, repair_at

    def _news_priority(self, stream: _Stream) -> Priority:
        """A large table must not keep answers and requests waiting."""
        bulk = self._advertiser.head - stream.sent > _MIN_BATCH
        return Priority.REPAIR if bulk else Priority.NEWS

    def _updates(
        self, interface: Interface, hello: bool, now: float
    ) -> tuple[list[Message], Priority]:
        stream, advertiser = self._streams[interface], self._advertiser
        news_at, repair_at = self._updates_at(interface)
        news = now >= news_at
        rides = (hello or news) and interface.budget.allows(Priority.REPAIR, now)
        updates: list[Update] = []
        if stream.repair and (rides or now >= repair_at):
            after, upto = stream.repair.pop(0)
            limit = _batch(interface, Priority.REPAIR, now)
            updates.append(advertiser.changes(after, upto, now, limit))
            if updates[0].upto < upto:
                stream.repair.insert(0, (updates[0].upto, upto))
            stream.repair_at = now if stream.repair else NEVER
        if news:
            after, limit = stream.sent, _batch(interface, self._news_priority(stream), now)
            if updates and updates[0].upto == after and len(updates[0].records) < _MIN_BATCH:
                limit += len(updates[0].records)
                after = updates.pop().after
            updates.append(advertiser.changes(after, advertiser.head, now, limit))
            stream.sent = updates[-1].upto
        if updates:
            stream.rest_until = now + BATCH_GAP * sum(len(u.records) for u in updates) / BATCH
        return [*updates], Priority.NEWS if news else Priority.REPAIR

    def _repair(self, interface: Interface, after: int, upto: int, at: float) -> None:
        stream = self._streams[interface]
        upto = min(upto or stream.sent, stream.sent)
        if after < upto:
            stream.repair = union(stream.repair, after, upto)
            stream.repair_at = min(stream.repair_at, at)

    def _gathered_at(self, interface: Interface, now: float) -> float:
        """Others may be about to ask for the same."""
        timing = interface.timing
        return now + (timing.jitter + timing.crowd_wait) * self._context.rng.uniform(0.2, 1)


def _batch(interface: Interface, priority: Priority, now: float, tries: float = 1) -> int:
    affordable = interface.budget.affordable_bytes(priority, now) / tries / _RECORD_BYTES
    return int(min(max(affordable, _MIN_BATCH), BATCH))
