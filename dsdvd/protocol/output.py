"""Putting what is due into packets."""

from dsdvd.protocol.advertiser import Advertiser
from dsdvd.protocol.context import Context
from dsdvd.protocol.entry import record_of
from dsdvd.protocol.forwarding import Forwarding
from dsdvd.protocol.messages import OLD, Hello, Message, Outgoing, Packet, Update
from dsdvd.protocol.neighbor import Interface, Neighbor
from dsdvd.protocol.origin import Origin
from dsdvd.protocol.pacing import NEVER, Bucket
from dsdvd.protocol.quality import COUNTER_MASK
from dsdvd.protocol.requests import Requests
from dsdvd.protocol.settings import PROFILES

_LIVELY_INTERVAL = 1.0
_LOSSY_INTERVAL = 2.0  # Loss is measured on hellos, so a lossy link needs more of them.
_POOR = 0.7  # Below this, urgent news is followed up by unicast.


class Output:
    def __init__(
        self,
        context: Context,
        advertiser: Advertiser,
        origin: Origin,
        forwarding: Forwarding,
        requests: Requests,
    ) -> None:
        self._context = context
        self._advertiser = advertiser
        self._origin = origin
        self._forwarding = forwarding
        self._requests = requests
        self.instance = context.rng.randrange(1, 1 << 32)
        self.catch_ups: dict[Neighbor, int] = {}
        self._catch_up_budget = Bucket(rate=100, burst=200)
        self.adopting = bool(forwarding.adopted)
        self._dumped = False

    def next_deadline(self, updates: bool) -> float:
        advertiser = self._advertiser
        deadline = advertiser.reminder_at
        for interface in self._context.interfaces.values():
            deadline = min(deadline, interface.hello_at)
        return min(deadline, advertiser.trigger_at, advertiser.dump_at) if updates else deadline

    def take(self, now: float, updates: bool) -> list[Outgoing]:
        context, advertiser = self._context, self._advertiser
        if now < self.next_deadline(updates) and not context.unicast and not self.catch_ups:
            return []
        news = self._news(now) if updates else []
        remind = now >= advertiser.reminder_at
        if remind:
            advertiser.reminder_at = NEVER
            for neighbor in context.neighbors.values():
                if neighbor.up and (neighbor.tx_quality or 1) < _POOR:
                    context.greet(neighbor)

        packets = []
        for interface in context.interfaces.values():
            messages: list[Message] = list(news)
            if now >= interface.hello_at:
                interval = self._hello_interval(interface, now)
                interface.hello_at = now + interval * context.rng.uniform(0.85, 1)
                heard = [n for n in context.neighbors.values() if n.interface is interface]
                messages.insert(0, self._hello(interface, heard, now))
            elif remind and not news:
                messages.append(self._hello(interface, [], now))
            if messages:
                packets.append(self.broadcast(interface, messages))

        for neighbor, after in self.catch_ups.items():
            if neighbor.up and self._catch_up_budget.take(now):
                context.send(neighbor, advertiser.since(after, now))
        for neighbor, messages in context.unicast.items():
            interface = neighbor.interface
            if neighbor in context.to_greet:
                messages.insert(0, self._hello(interface, [neighbor], now))
            packet = Packet(self.instance, interface.counter, False, messages)
            packets.append(Outgoing(interface.name, neighbor.hop.address, packet))
        self.catch_ups.clear()
        context.unicast.clear()
        context.to_greet.clear()
        return packets

    def broadcast(self, interface: Interface, messages: list[Message]) -> Outgoing:
        interface.counter = (interface.counter + 1) & COUNTER_MASK
        packet = Packet(self.instance, interface.counter, True, messages)
        return Outgoing(interface.name, None, packet)

    def _news(self, now: float) -> list[Update]:
        context, advertiser = self._context, self._advertiser
        dump = now >= advertiser.dump_at
        hello = any(now >= interface.hello_at for interface in context.interfaces.values())
        if not (dump or hello or now >= advertiser.trigger_at):
            return []
        if dump:
            interval = self._start_period(now)
        changes = advertiser.flush(now, everything=dump or hello)
        self.adopting = self.adopting and bool(self._forwarding.adopted or not advertiser.idle)
        if dump:
            whole = advertiser.dump(interval, now)
            if not advertiser.dumping and len(whole.records) >= len(
                changes.records if changes else ()
            ):
                return [whole] if whole.records else []
            return [changes, whole] if changes else [whole]
        if changes and any(not neighbor.instance for neighbor in context.neighbors.values()):
            changes = self._with_own_records(changes, now)
        return [changes] if changes else []

    def _with_own_records(self, update: Update, now: float) -> Update:
        """ns-3, whose format has no instance, forwards only via nodes that it has a route to."""
        if update.head:
            return update
        listed = {record.destination for record in update.records}
        own = [
            record_of(destination, entry.advertised, now)
            for destination, entry in self._origin.entries.items()
            if entry.advertised and destination not in listed
        ]
        return Update([*own, *update.records])

    def _start_period(self, now: float) -> float:
        """Issue whatever numbers a full dump calls for, and return the time until the next."""
        context = self._context
        settings = context.settings
        # A classic neighbour lives on periodic fresh numbers, so fetch them while there is one.
        # That lets a mesh change profile one node at a time.
        mixed = settings.fast_repair and any(n.classic for n in context.neighbors.values())
        if not self._advertiser.dumping:
            if mixed:
                for entry in context.entries.values():
                    self._requests.refresh(entry, now)
            if mixed or (self._dumped and not settings.fast_repair):
                self._origin.renew(now)
            self._dumped = True
        if mixed:
            return min(settings.update_interval, PROFILES["classic"].update_interval)
        return settings.update_interval

    def _hello_interval(self, interface: Interface, now: float) -> float:
        interval = interface.hello_interval or self._context.settings.hello_interval
        if now < interface.lively_until:
            return min(interval, _LIVELY_INTERVAL)
        for neighbor in self._context.neighbors.values():
            if neighbor.up and neighbor.interface is interface and neighbor.cost > interface.cost:
                return min(interval, _LOSSY_INTERVAL)
        return interval

    def _hello(self, interface: Interface, heard: list[Neighbor], now: float) -> Hello:
        context = self._context
        return Hello(
            interval=max(
                interface.hello_at - now,
                min(_LIVELY_INTERVAL, self._hello_interval(interface, now)),
            ),
            head=self._advertiser.head,
            heard=[
                (n.hop.address, 0 if n.failed else max(1, round(100 * n.rx_quality))) for n in heard
            ],
            uptime=now - context.started_at if context.just_started(now) else OLD,
            adopting=self.adopting,
        )
