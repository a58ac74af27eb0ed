"""Handing each message from a neighbour to the part that deals with it."""

from collections.abc import Callable

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.advertiser import Urgency
from dsdvd.protocol.context import Context
from dsdvd.protocol.events import DuplicateAddress, NextHop
from dsdvd.protocol.links import Links
from dsdvd.protocol.messages import (
    Answer,
    CatchUp,
    Goodbye,
    Hello,
    Message,
    Packet,
    Probe,
    Request,
    Update,
)
from dsdvd.protocol.neighbor import Interface, Neighbor
from dsdvd.protocol.output import Output
from dsdvd.protocol.pacing import NEVER, Bucket
from dsdvd.protocol.sequence import newer
from dsdvd.protocol.sync import Sync
from dsdvd.protocol.table import Table


class Inbound:
    def __init__(self, context: Context, links: Links, table: Table, output: Output) -> None:
        self._context = context
        self._links = links
        self._table = table
        self._output = output
        self._sync = Sync(context, table, table.forwarding)
        self._stranger_answers = Bucket(rate=50, burst=100)
        self.due_at = NEVER  # When some neighbour next needs attention.

    def receive(self, link: Interface, source: Address, packet: Packet, now: float) -> None:
        if not packet.messages or packet.instance == self._output.instance:
            return
        if source == link.address or source in self._table.origin.entries:
            if packet.instance:  # Formats without an instance cannot tell a twin from an echo.
                self._context.report(DuplicateAddress(source, ours=True))
            return
        leaving = isinstance(packet.messages[-1], Goodbye)
        if leaving and (link.name, source) not in self._context.neighbors:
            return  # It says so several times.
        neighbor = self._links.hear(link, source, packet, now)
        if neighbor is None:
            return
        for message in packet.messages:
            if isinstance(message, Goodbye):
                self._links.remove(neighbor, "stopped", now)
                return
            if isinstance(message, Update):
                self._on_update(neighbor, message, now)
            elif self._context.settings.fast_repair:
                self._on_message(neighbor, message, now)
        self.review(neighbor, now, heard=True)

    def advance(self, now: float) -> None:
        if now >= self.due_at:
            for neighbor in list(self._context.neighbors.values()):
                if now >= neighbor.wake_at:
                    self.review(neighbor, now)
            self.due_at = self._earliest_neighbor()

    def review(self, neighbor: Neighbor, now: float, *, heard: bool = False) -> None:
        was_first = neighbor.wake_at == self.due_at
        neighbor.wake_at = self._links.review(neighbor, now, heard=heard)
        if self._context.settings.fast_repair and neighbor.wake_at != NEVER:
            neighbor.wake_at = min(neighbor.wake_at, self._sync.review(neighbor, now))
        if neighbor.wake_at <= self.due_at:
            self.due_at = neighbor.wake_at
        elif was_first:
            self.due_at = self._earliest_neighbor()

    def on_liveness(
        self, handle: Callable[[Neighbor, float], None], hop: NextHop, now: float
    ) -> None:
        neighbor = self._context.neighbors.get(hop)
        if neighbor is not None and self._context.settings.fast_repair:
            handle(neighbor, now)
            self.review(neighbor, now)

    def _earliest_neighbor(self) -> float:
        return min(
            [neighbor.wake_at for neighbor in self._context.neighbors.values()], default=NEVER
        )

    def _on_update(self, neighbor: Neighbor, update: Update, now: float) -> None:
        fast = self._context.settings.fast_repair
        if fast and update.head:
            if not neighbor.was_up and neighbor.hears_us:
                self.review(neighbor, now)  # The hello in front of this update confirmed it.
            self._sync.on_update(neighbor, update, now)
            return
        if fast and not neighbor.classic:
            self._table.advertiser.dump_at = min(self._table.advertiser.dump_at, now + 0.1)
        neighbor.classic = not update.head
        if not neighbor.up:
            self.review(neighbor, now, heard=True)
        if (
            fast
            and neighbor.stale
            and now - neighbor.restarted_at > self._context.settings.hold_time
        ):
            neighbor.adopting = False
        # Its own record comes with each full dump.
        neighbor.complete = neighbor.complete or any(r.cost == 0 for r in update.records)
        self._table.learn(neighbor, update.records, now)

    def _on_message(self, neighbor: Neighbor, message: Message, now: float) -> None:
        if isinstance(message, Hello):
            self._links.on_hello(neighbor, message)
            self._sync.on_hello(neighbor, message, now)
            if not neighbor.greeted and neighbor.hears_us:
                neighbor.greeted = True
                # It will take only numbers issued since it started; save it the asking.
                self._table.origin.renew(now, issued_before=now - message.uptime + 0.02)
        elif isinstance(message, Probe):
            if neighbor.was_up or self._stranger_answers.take(now):
                self._context.send(neighbor, Answer(message.token, neighbor.synced))
                self._context.greet(neighbor)
        elif isinstance(message, Answer):
            neighbor.acked = message.synced
            complete = not self._output.adopting and message.synced >= self._table.advertiser.head
            neighbor.swept = neighbor.swept or complete
            self._links.on_answer(neighbor, message.token, now)
        elif isinstance(message, CatchUp):
            # Only a node that hears us can know to ask.
            neighbor.hears_us = True
            self._output.catch_ups[neighbor] = message.after
        elif isinstance(message, Request) and neighbor.was_up:
            self._on_request(neighbor, message, now)

    def _on_request(self, neighbor: Neighbor, request: Request, now: float) -> None:
        entry = self._context.entries.get(request.destination)
        if entry is not None and entry.local:
            self._table.origin.requested(entry, request.sequence, request.age, now)
        elif entry is not None and (
            not entry.reachable or newer(request.sequence, entry.route.sequence)
        ):
            self._table.requests.forward(entry, request, neighbor, now)
            if entry.reachable:
                return
        if entry is not None and entry.advertised != entry.route:
            self._table.advertiser.note(entry, Urgency.URGENT, now)
        else:
            self._context.greet(neighbor)  # It has missed our news; the hello will show it that.
