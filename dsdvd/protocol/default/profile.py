"""The default profile put together: each message goes to the part that deals with it."""

from dsdvd.protocol.addresses import family_of
from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.advertiser import Urgency
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.forwarding import Forwarding
from dsdvd.protocol.core.liveness import LinkEvent, LinkState
from dsdvd.protocol.core.neighbor import CLASSIC_PEER, DEFAULT_PEER, Interface, Neighbor
from dsdvd.protocol.core.profile import Accepts, Adopted, Profile
from dsdvd.protocol.default.anycast import KeptOrigin
from dsdvd.protocol.default.hellos import Hellos
from dsdvd.protocol.default.links import Links
from dsdvd.protocol.default.outbox import Outbox
from dsdvd.protocol.default.output import Output
from dsdvd.protocol.default.probes import Probes, asked_at
from dsdvd.protocol.default.requests import Requests
from dsdvd.protocol.default.sync import Sync
from dsdvd.protocol.default.table import DefaultTable
from dsdvd.protocol.events import KernelProbe
from dsdvd.protocol.messages import (
    Answer,
    CatchUp,
    Hello,
    Nack,
    Outgoing,
    Packet,
    Probe,
    Request,
    Update,
)
from dsdvd.protocol.sequence import newer
from dsdvd.protocol.settings import PROFILES
from dsdvd.protocol.timing import derive

_AGE_ROUNDING = 0.02


class DefaultProfile(Profile):
    probes_links = True
    table: DefaultTable

    def __init__(self, context: Context, sequence: int, accepts: Accepts, adopted: Adopted) -> None:
        super().__init__(context, sequence)
        advertiser = self.advertiser
        adoption_time = PROFILES["classic"].update_interval  # By then any neighbour has spoken.
        origins = KeptOrigin(context, advertiser)
        forwarding = Forwarding(context, adopted, adoption_time, origins, self._ask)
        self.forwarding = forwarding
        self._adopting = bool(forwarding.adopted)
        self._hellos = hellos = Hellos(context, advertiser, lambda: self._adopting)
        self._outbox = outbox = Outbox(context, hellos)
        self._requests = requests = Requests(context, outbox)
        self.table = table = DefaultTable(
            context, accepts, self.origin, advertiser, forwarding, requests
        )
        self._probes = probes = Probes(context, outbox)
        self._links = Links(context, hellos, probes, self.on_link_event, table.neighbor_changed)
        self._sync = Sync(context, table, forwarding, self._links, outbox)
        self._output = Output(context, advertiser, hellos, outbox, self._sync.nacks)

    def interface_changed(self, interface: Interface, now: float) -> None:
        interval = self.context.settings.update_interval
        self.advertiser.dump_by(now + interval * self.context.rng.uniform(0.5, 1.5))
        self._count_neighbors(interface, now)
        self._hellos.start(interface, now)
        self._output.start(interface)
        for neighbor in self.context.neighbors_on(interface):
            self._links.update_cost(neighbor, now, exactly=True)

    def interface_removed(self, interface: Interface) -> None:
        self._hellos.stop(interface)
        self._output.stop(interface)

    def announce(self, interface: Interface, now: float) -> None:
        self._hellos.reset(interface, now)
        self._hellos.send_early(interface, now)

    def settings_changed(self, now: float) -> None:
        super().settings_changed(now)
        for interface in self.context.interfaces.values():
            self._count_neighbors(interface, now)
            self._hellos.send_early(interface, now)
        for neighbor in self.context.neighbors.values():
            self._links.update_cost(neighbor, now)
            self._sync.fetch_again(neighbor)

    def link_used(self, neighbor: Neighbor, now: float) -> None:
        self._probes.on_traffic(neighbor, now)

    def probe_answered(self, neighbor: Neighbor, now: float, timed: float | None) -> None:
        if neighbor.link.was_up:
            self._links.on_answer(neighbor, neighbor.link.asked_at, now, timed)

    def neighbor_seen(self, neighbor: Neighbor, now: float) -> None:
        self._probes.on_frame(neighbor, now)

    def on_link_event(self, neighbor: Neighbor, event: LinkEvent, now: float) -> None:
        link, before = neighbor.link, neighbor.link.state
        super().on_link_event(neighbor, event, now)
        if link.state is before:
            return
        if before is LinkState.UP:
            self._links.on_down(neighbor, now)
        elif link.up:
            self._count_neighbors(neighbor.interface, now)
            if before is LinkState.NEW and self._links.is_only_path(neighbor):
                self._hellos.send_early(neighbor.interface, now)  # To ask for its table.

    def advance(self, now: float) -> None:
        super().advance(now)
        if self.table.lost:
            lost = self.table.take_lost()
            for neighbor in list(self.context.neighbors.values()):
                if neighbor.identity in lost:  # A link that was of no use may now be the only way.
                    self.review(neighbor, now)
            super().advance(now)

    def take_packets(self, now: float, updates: bool) -> list[Outgoing]:
        packets = []
        if now >= self._send_deadline(updates):
            if updates:
                self._commit(now)
            packets = self._output.take(now, updates)
        return packets + self._outbox.take_packets(now)

    def take_probes(self) -> list[KernelProbe]:
        return self._outbox.take_probes()

    def _send_deadline(self, updates: bool) -> float:
        deadline = self._output.next_deadline(updates)
        return min(deadline, self.advertiser.dump_at) if updates else deadline

    def _commit(self, now: float) -> None:
        advertiser = self.advertiser
        if now >= advertiser.dump_at:
            self._start_period(now)
        if hello := self._output.hello_due(now):
            for interface in self.context.interfaces.values():
                self._count_neighbors(interface, now)
        if hello or now >= advertiser.trigger_at:
            advertiser.commit(now, everything=hello and not self._output.backlogged)
        self._adopting = self._adopting and bool(self.forwarding.adopted or not advertiser.idle)

    def _start_period(self, now: float) -> None:
        context, interval = self.context, self.context.settings.update_interval
        dump_at = now + min(interval, context.settings.hello_interval)
        # A classic neighbour lives on periodic fresh numbers, so fetch them while there is one.
        # That lets a mesh change profile one node at a time.
        if any(not neighbor.peer.says_hello for neighbor in context.neighbors.values()):
            interval, dump_at = min(interval, PROFILES["classic"].update_interval), now
            for entry in context.entries.values():
                self._requests.refresh(entry, now)
            self.origin.renew(now)
        self.advertiser.dump_again(interval, now)
        self._output.dump(dump_at)

    def _review(self, neighbor: Neighbor, now: float) -> float:
        return min(self._links.review(neighbor, now), self._sync.review(neighbor, now))

    def _on_restart(self, neighbor: Neighbor, now: float) -> None:
        self._sync.on_restart(neighbor)
        self._links.on_restart(neighbor, now)

    def _count_neighbors(self, interface: Interface, now: float, listed: int = 0) -> None:
        """Those that share the channel. A link that load has brought down still does."""
        context, lately = self.context, now - interface.timing.slow_hello
        links = context.neighbors_on(interface)
        count: int = sum(n.link.up or (n.link.was_up and n.heard_at > lately) for n in links)
        interface.budget.set_neighbors(family_of(interface.address), count)
        if context.started_at > lately:  # Neighbours' lists say more about the crowd than ours.
            count = max(count, listed, interface.neighbors)
        interface.neighbors = count
        interface.timing = derive(context.settings, interface.hello_interval, count)

    def _ask(self, neighbor: Neighbor, now: float) -> None:
        if neighbor.link.up and neighbor.peer.says_hello:
            self._probes.ask(neighbor, Priority.REPAIR, now)  # Its answer says how much it knows.

    def _on_messages(self, neighbor: Neighbor, packet: Packet, now: float) -> None:
        first = packet.messages[0]
        if isinstance(first, Hello):
            neighbor.identity = first.identity or neighbor.hop.address
        self._links.on_packet(neighbor, packet, now)
        for message in packet.messages:
            match message:
                case Hello():
                    self._on_hello(neighbor, message, now)
                    if packet.counted:
                        for suspect in self._links.check_suspects(neighbor, message, now):
                            self.review(suspect, now)
                case Update(head=0):
                    self._on_classic_update(neighbor, message, now)
                case Update():
                    self._sync.on_update(neighbor, message, now, alone=not isinstance(first, Hello))
                case Nack() if message.neighbor == neighbor.interface.address:
                    self._output.on_nack(neighbor.interface, message, now)
                case CatchUp():
                    self.on_link_event(neighbor, LinkEvent.HEARS_US, now)
                    self._output.on_catch_up(neighbor, message, now)
                case Probe():
                    self._on_probe(neighbor, message, now)
                case Answer():
                    has_all = not self._adopting and message.synced >= self.advertiser.head
                    self._sync.on_answer(neighbor, message, has_all=has_all)
                    self._links.on_answer(neighbor, asked_at(message.token, now), now)
                case Request() if neighbor.link.was_up:
                    self._on_request(neighbor, message, now)

    def _on_hello(self, neighbor: Neighbor, hello: Hello, now: float) -> None:
        if hello.takes_nacks:
            neighbor.peer, neighbor.mtu = DEFAULT_PEER, hello.mtu
        was_up = neighbor.link.up
        if now < self.context.started_at + neighbor.interface.timing.slow_hello:
            self._count_neighbors(neighbor.interface, now, len(hello.heard))
        self._links.on_hello(neighbor, hello, now)
        self._sync.on_hello(neighbor, hello)
        met = (neighbor.link.up and not was_up) or neighbor.restarted_at == now
        # It will take only numbers issued since it started, so save it the asking. But a crowd
        # would all do so for each newcomer, who hears most of them directly.
        if met and not neighbor.interface.timing.crowd_wait:
            self.origin.renew(now, issued_before=now - hello.uptime + _AGE_ROUNDING)

    def _on_classic_update(self, neighbor: Neighbor, update: Update, now: float) -> None:
        if neighbor.peer.says_hello:
            neighbor.peer = CLASSIC_PEER
            self.advertiser.dump_by(now + neighbor.interface.timing.jitter)
        self.on_link_event(neighbor, LinkEvent.CLASSIC_UPDATE, now)
        self._sync.on_classic_update(neighbor, update, now)

    def _on_probe(self, neighbor: Neighbor, probe: Probe, now: float) -> None:
        self._sync.on_probe(neighbor)
        self._links.on_probe(neighbor, now)
        priority = Priority.NEWS if neighbor.link.was_up else Priority.REPAIR
        answer = Answer(probe.token, neighbor.sync.synced)
        self._outbox.send(neighbor, answer, priority, now, hello=True)

    def _on_request(self, neighbor: Neighbor, request: Request, now: float) -> None:
        entry = self.context.entries.get(request.destination)
        urgency = Urgency.LAZY if request.patient else Urgency.URGENT
        if entry is not None and entry.local:
            self.origin.requested(entry, request.sequence, request.age, now, urgency)
        elif entry is not None and (
            not entry.reachable or newer(request.sequence, entry.route.sequence)
        ):
            self._requests.forward(entry, request, neighbor, now)
            if entry.reachable:
                return
        if entry is not None and entry.advertised != entry.offer:
            self.advertiser.note(entry, urgency, now)
        elif entry is not None and entry.advertised:  # It has missed our news.
            update = self.advertiser.change_of(entry, now)
            self._outbox.send(neighbor, update, Priority.NEWS, now)
        else:
            self._outbox.send(neighbor, None, Priority.REPAIR, now, hello=True)
