"""The classic profile's neighbours and updates.

A neighbour is usable once heard, and until it has been silent for the hold time. Each period the
node raises its own number and broadcasts its whole table; between those, only what changed.
"""

from collections.abc import Sequence

from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.classic.table import ClassicTable
from dsdvd.protocol.core.advertiser import BATCH_GAP
from dsdvd.protocol.core.anycast import NearestOrigin
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.entry import record_of
from dsdvd.protocol.core.forwarding import Forwarding
from dsdvd.protocol.core.liveness import LinkEvent
from dsdvd.protocol.core.neighbor import CLASSIC_PEER, FIRST_RELEASE_PEER, Interface, Neighbor
from dsdvd.protocol.core.profile import Accepts, Adopted, Profile
from dsdvd.protocol.messages import INFINITY, OLD, Message, Outgoing, Packet, Record, Update
from dsdvd.protocol.pacing import NEVER

_FIRST_DUMP = 0.05


class ClassicProfile(Profile):
    def __init__(self, context: Context, sequence: int, accepts: Accepts, adopted: Adopted) -> None:
        super().__init__(context, sequence)
        self.forwarding = Forwarding(context, adopted, context.settings.hold_time, NearestOrigin())
        self.table = ClassicTable(context, accepts, self.origin, self.advertiser, self.forwarding)
        self._dumped: int | None = None  # How far a dump of several batches has come.
        self._first_period = True

    def interface_changed(self, interface: Interface, now: float) -> None:
        self.advertiser.dump_by(now + _FIRST_DUMP * self.context.rng.uniform(0.5, 1))
        for neighbor in self.context.neighbors_on(interface):
            neighbor.link.cost = interface.cost

    def take_packets(self, now: float, updates: bool) -> list[Outgoing]:
        if now < self._send_deadline(updates):
            return []
        advertiser, before = self.advertiser, self.advertiser.head
        dumping = now >= advertiser.dump_at
        if dumping and self._dumped is None:
            if not self._first_period:
                self.origin.renew(now)
            self._first_period = False
        advertiser.commit(now, everything=dumping)
        changed = advertiser.changes(before, advertiser.head, now).records
        records = self._full_dump(changed, now) if dumping else self._incremental(changed, now)
        packets = [
            self.context.broadcast(interface, [Update(records)], Priority.NEWS, now)
            for interface in self.context.interfaces.values()
            if records
        ]
        for interface in self.context.interfaces.values():
            interface.budget.forgive(now)
        return packets

    def last_words(self) -> list[Message]:
        """A goodbye says it all, but the ns-3 format can only retract."""
        own = self.origin.entries.items()
        return [Update([Record(d, e.route.sequence | 1, 0, INFINITY, OLD) for d, e in own])]

    def _send_deadline(self, updates: bool) -> float:
        return min(self.advertiser.trigger_at, self.advertiser.dump_at) if updates else NEVER

    def _on_messages(self, neighbor: Neighbor, packet: Packet, now: float) -> None:
        neighbor.link.estimator.note_broadcast(packet.counter, packet.counted, now)
        self.on_link_event(neighbor, LinkEvent.CLASSIC_UPDATE, now)
        for update in packet.messages:
            if isinstance(update, Update):
                if neighbor.peer.dates_numbers:
                    neighbor.peer = FIRST_RELEASE_PEER if update.head else CLASSIC_PEER
                # Its own record comes with each full dump.
                neighbor.sync.complete |= any(record.cost == 0 for record in update.records)
                self.table.learn(neighbor, update.records, now)

    def _review(self, neighbor: Neighbor, now: float) -> float:
        return NEVER

    def _full_dump(self, changed: Sequence[Record], now: float) -> list[Record]:
        advertiser = self.advertiser
        batch = advertiser.changes(self._dumped or 0, advertiser.head, now)
        if batch.upto < advertiser.head:
            self._dumped = batch.upto
            advertiser.dump_again(BATCH_GAP, now)
        else:
            self._dumped = None
            advertiser.dump_again(self.context.settings.update_interval, now)
        return _merged(batch.records, changed)

    def _incremental(self, changed: Sequence[Record], now: float) -> list[Record]:
        if not changed or all(n.peer.dates_numbers for n in self.context.neighbors.values()):
            return list(changed)
        # ns-3 forwards only via nodes that it has a route to, so each update names its sender.
        own = self.origin.entries.items()
        return _merged([record_of(d, e.advertised, now) for d, e in own if e.advertised], changed)


def _merged(one: Sequence[Record], other: Sequence[Record]) -> list[Record]:
    return list({record.destination: record for record in (*one, *other)}.values())
