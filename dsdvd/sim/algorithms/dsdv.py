"""A node that drives the real router and codec in the order that the daemon does."""

import math
import random
from typing import cast

from dsdvd.protocol.addresses import Prefix
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import UNREACHABLE, Event, NextHop
from dsdvd.protocol.messages import HOP_COST, Outgoing, Packet
from dsdvd.protocol.queue import PacketQueue
from dsdvd.protocol.router import Router
from dsdvd.protocol.sequence import next_even
from dsdvd.protocol.settings import Settings
from dsdvd.sim.algorithms.witness import ReceivedRoutes
from dsdvd.sim.world.arp import Prober
from dsdvd.sim.world.forwarding import NO_ROUTE, REJECT
from dsdvd.sim.world.medium import DATAGRAM_OVERHEAD, FRAME_OVERHEAD, MAX_DATAGRAM
from dsdvd.sim.world.network import Network, Node, Row
from dsdvd.sim.world.scenario import FIRST_ADDRESS, Restart, node_address
from dsdvd.sim.world.traffic import DataPacket
from dsdvd.wire.native import NativeCodec

_CODEC = NativeCodec(4)
_SEQUENCE_BLOCK = 1024  # The state file reserves numbers ahead, so a restart skips some.
_TIMER_RESOLUTION = 0.001
_SAMPLE_GAP = 0.1  # As the daemon looks at traffic.
_MAX_OVERDUE = 5000


class StuckRouterError(RuntimeError):
    """The router keeps naming a deadline that has passed; a daemon would spin."""


def _interface(cost: float) -> str:
    """A router has one cost per interface, so links of each other cost get their own."""
    return "wlan0" if cost == 1 else f"cost{cost}"


class DsdvNode(Node):
    def __init__(self, network: Network, index: int, settings: Settings) -> None:
        super().__init__(network, index)
        self.settings = settings
        self.router: Router | None = None
        self.started_at = 0.0
        self.events: list[tuple[float, Event]] = []
        self.prober = Prober(network, index, lambda n: self._peer(n).prober, self._on_answer)
        self._budgets: dict[str, Budget] = {}
        self._used: set[int] = set()
        self._sampling = False
        self._costs = {
            link.a + link.b - index: round(link.cost * HOP_COST) / HOP_COST
            for link in network.scenario.topology.links
            if link.cost != 1 and index in (link.a, link.b)
        }
        self._hops: dict[int, NextHop] = {}
        self._offered: set[Prefix] = set()
        self._sequence = network.scenario.first_sequence
        self._queue: PacketQueue[DataPacket] = PacketQueue(settings)
        self._received = ReceivedRoutes()
        self._timer_at = math.inf
        self._overdue = 0

    def start(self) -> None:
        now = self.started_at = self.clock.now
        left = self.network.tables.routes[self.index]
        self.router = router = Router(
            self.settings,
            _CODEC.measure,
            now=now,
            rng=random.Random(self.rng.getrandbits(64)),
            sequence=self._sequence,
            adopted={
                prefix: UNREACHABLE if hop == REJECT else self._hop(hop)
                for prefix, hop in left.items()
            },
        )
        address = node_address(self.index)
        costs = {1.0}
        if self._costs:
            ends = (a + b - self.index for a, b in self.medium.links if self.index in (a, b))
            costs = {self._costs.get(neighbor, 1.0) for neighbor in ends}
        for cost in sorted(costs):
            name = _interface(cost)
            budget = self._budgets[name] = Budget()
            router.set_interface(name, address, now, cost=cost, budget=budget, kernel_probes=True)
        router.set_local([address], sorted(self._offered), now)
        self._step(router)

    def stop(self, restart: Restart) -> None:
        if router := self.router:
            if restart.kind == "clean":
                router.shut_down(self.clock.now)
                self._step(router)
            self._sequence = next_even(router.sequence + _SEQUENCE_BLOCK)
        if not restart.keep_sequence:
            self._sequence = 0
        self.router = None
        self._timer_at = math.inf
        self._queue = PacketQueue(self.settings)
        self._received.restart()

    def set_offered(self, prefixes: set[Prefix]) -> None:
        self._offered = prefixes
        if router := self.router:
            router.set_local([node_address(self.index)], sorted(prefixes), self.clock.now)
            self._step(router)

    def table(self) -> list[Row]:
        return [
            Row(
                view.destination,
                view.next_hop.address - FIRST_ADDRESS
                if view.next_hop and view.next_hop != UNREACHABLE
                else None,
                view.cost,
                {
                    "hops": view.hops,
                    "sequence": view.sequence,
                    "installed_at": round(view.installed_at, 1),
                    "settling_time": round(view.settling_time, 1),
                    "state": view.state,
                },
            )
            for view in (self.router.view.routes() if self.router else ())
        ]

    def send_data(self, hop: int, packet: DataPacket) -> None:
        super().send_data(hop, packet)
        if self.router and self.router.probes_links:
            self._budgets[self._hop(hop).interface].note_data(1, packet.size, self.clock.now)
            self._used.add(hop)
            if not self._sampling:
                self._sampling = True
                self.clock.after(0, self._sample_traffic)

    def saw_frame(self, sender: int) -> None:
        if self.router and self.prober.is_listening(sender):
            self.router.neighbor_seen(self._hop(sender), self.clock.now)
            self._step(self.router)

    def unroutable(self, packet: DataPacket, reason: int) -> None:
        if reason == NO_ROUTE and (router := self.router):
            now = self.clock.now
            self._queue.expire(now)
            if self._queue.add(packet.target, packet, packet.size, now):
                router.route_wanted(packet.target, now)
                self._step(router)

    def has_heard(self, neighbor: int, prefix: Prefix) -> bool:
        other = self._peer(neighbor).router
        return bool(self.router and other and self._received.is_current(neighbor, other, prefix))

    def relies_on_earlier_run(self, neighbor: int, prefix: Prefix) -> bool:
        peer = self._peer(neighbor)
        if self._received.offered_at(neighbor, prefix) >= peer.started_at:
            return False
        if self.router is None or peer.router is None:
            return True
        return not self.router.has_table_of(self._hop(neighbor), peer.router.instance)

    def _peer(self, index: int) -> "DsdvNode":
        return cast(DsdvNode, self.network.nodes[index])

    def _hop(self, neighbor: int) -> NextHop:
        if (hop := self._hops.get(neighbor)) is None:
            interface = _interface(self._costs.get(neighbor, 1.0))
            hop = self._hops[neighbor] = NextHop(interface, node_address(neighbor))
        return hop

    def _sample_traffic(self) -> None:
        used, self._used = self._used, set()
        self._sampling = bool(used)
        if used:
            self.clock.after(_SAMPLE_GAP, self._sample_traffic)
        if used and self.router:
            for neighbor in sorted(used):
                self.router.link_used(self._hop(neighbor), self.clock.now)
            self._step(self.router)

    def _on_answer(self, neighbor: int) -> None:
        if router := self.router:
            router.probe_answered(self._hop(neighbor), self.clock.now)
            self._step(router)

    def _deliver(self, receiver: int, signal: float | None, packet: Packet, sent_at: float) -> None:
        node = self._peer(receiver)
        if router := node.router:
            node.saw_frame(self.index)  # A step of its own, which has not had the packet yet.
            if self.network.tables.origins:
                node._received.note(self.index, packet, sent_at)
            router.receive(*node._hop(self.index), packet, self.clock.now)
            node._step(router)

    def _wake(self) -> None:
        if self.clock.now == self._timer_at and self.router:
            self._timer_at = math.inf
            self._step(self.router)

    def _step(self, router: Router) -> None:
        now = self.clock.now
        router.advance(now)
        if routes := router.take_routes():
            self._install(routes)
        for outgoing in router.take_packets(now):
            self._send(outgoing)
        for hop, _ in router.take_probes():
            self.prober.probe(hop.address - FIRST_ADDRESS)
        for event in router.take_events():
            self.events.append((now, event))
        self.network.on_step()

        deadline = router.next_deadline()
        if deadline > now:
            self._overdue = 0
        else:
            self._overdue += 1
            if self._overdue > _MAX_OVERDUE:
                raise StuckRouterError(f"node {self.index} still wants {deadline} at {now}")
            deadline = now + _TIMER_RESOLUTION
        if deadline < self._timer_at:
            self._timer_at = deadline
            self.clock.at(deadline, self._wake)

    def _install(self, routes: dict[Prefix, NextHop | None]) -> None:
        changes = {
            prefix: hop and (REJECT if hop == UNREACHABLE else hop.address - FIRST_ADDRESS)
            for prefix, hop in routes.items()
        }
        self.network.install(self.index, changes)
        if self._queue.packets:
            self._queue.expire(self.clock.now)
            for prefix, hop in changes.items():
                if hop is not None and hop != REJECT:
                    for packet in self._queue.release(prefix):
                        self.forward(packet)

    def _send(self, outgoing: Outgoing) -> None:
        for datagram in _CODEC.encode(outgoing.packet, MAX_DATAGRAM):
            if outgoing.to is not None:
                self._transmit(datagram, [outgoing.to - FIRST_ADDRESS], True)
                continue
            receivers = list(self.medium.hearers(self.index))
            if self._costs:
                receivers = [n for n in receivers if self._hop(n).interface == outgoing.interface]
            self._transmit(datagram, receivers, False)

    def _transmit(self, datagram: bytes, receivers: list[int], unicast: bool) -> None:
        totals = self.network.totals
        totals.control_frames += 1
        totals.control_bytes += len(datagram) + FRAME_OVERHEAD
        # Packets are immutable, so one decoding serves every receiver.
        packet, bad_records = _CODEC.decode(datagram)
        if bad_records:
            raise ValueError(f"the codec rejects {bad_records} records sent by node {self.index}")
        now, size = self.clock.now, len(datagram) + DATAGRAM_OVERHEAD
        self.medium.send(
            self.index, receivers, self._deliver, packet, now, unicast=unicast, size=size
        )
