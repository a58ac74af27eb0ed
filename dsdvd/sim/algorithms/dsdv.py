"""A simulated host that drives the daemon's own node, in the order that the daemon does."""

import math
import random
from functools import lru_cache
from typing import cast

from dsdvd.node.node import Node
from dsdvd.node.outputs import Datagram
from dsdvd.protocol.addresses import Prefix
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import UNREACHABLE, Event, NextHop
from dsdvd.protocol.messages import HOP_COST
from dsdvd.protocol.queue import PacketQueue
from dsdvd.protocol.router import Router
from dsdvd.protocol.sequence import next_even
from dsdvd.protocol.settings import Settings
from dsdvd.sim.algorithms.witness import ReceivedRoutes
from dsdvd.sim.world.arp import Prober
from dsdvd.sim.world.forwarding import NO_ROUTE, REJECT
from dsdvd.sim.world.medium import DATAGRAM_OVERHEAD, FRAME_OVERHEAD
from dsdvd.sim.world.network import Host, Network, Row
from dsdvd.sim.world.scenario import FIRST_ADDRESS, Restart, node_address, node_mac
from dsdvd.sim.world.traffic import DataPacket
from dsdvd.wire.codec import Decoded
from dsdvd.wire.keys import KEY_SIZE, Key
from dsdvd.wire.native import NativeCodec

_KEY = Key(bytes(KEY_SIZE))
_SEQUENCE_BLOCK = 1024  # The state file reserves numbers ahead, so a restart skips some.
_TIMER_RESOLUTION = 0.001
_SAMPLE_GAP = 0.1  # As the daemon looks at traffic.
_MAX_OVERDUE = 5000


class StuckRouterError(RuntimeError):
    """The router keeps naming a deadline that has passed; a daemon would spin."""


class _SharedCodec(NativeCodec):
    """Packets are immutable, so one decoding serves every receiver."""

    def __init__(self) -> None:
        super().__init__(4)
        self._decode = lru_cache(maxsize=1024)(super().decode)

    def decode(self, datagram: bytes) -> Decoded:
        return self._decode(datagram)


CODEC = _SharedCodec()


def _interface(cost: float) -> str:
    """A router has one cost per interface, so links of each other cost get their own."""
    return "wlan0" if cost == 1 else f"cost{cost}"


class DsdvNode(Host):
    def __init__(self, network: Network, index: int, settings: Settings) -> None:
        super().__init__(network, index)
        self.settings = settings
        self.node: Node | None = None
        self.mac = node_mac(index)
        self.started_at = 0.0
        self.events: list[tuple[float, Event]] = []
        self.prober = Prober(network, index, lambda n: self._peer(n).prober, self._on_answer)
        self._budgets: dict[str, Budget] = {}
        self._secrets = network.rng(f"secrets {index}")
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

    @property
    def router(self) -> Router | None:
        return self.node.router if self.node else None

    def start(self) -> None:
        now = self.started_at = self.clock.now
        left = self.network.tables.routes[self.index]
        self.node = node = Node(
            self.settings,
            CODEC,
            now=now,
            rng=random.Random(self.rng.getrandbits(64)),
            keys=[_KEY] * self.network.scenario.keyed,
            random_bytes=self._secrets.randbytes,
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
            node.set_interface(name, address, now, cost=cost, budget=budget, kernel_probes=True)
        node.router.set_local([address], sorted(self._offered), now)
        self._step(node)

    def stop(self, restart: Restart) -> None:
        if node := self.node:
            if restart.kind == "clean":
                node.router.shut_down(self.clock.now)
                self._step(node)
            self._sequence = next_even(node.router.view.sequence + _SEQUENCE_BLOCK)
        if not restart.keep_sequence:
            self._sequence = 0
        self.node = None
        self._timer_at = math.inf
        self._queue = PacketQueue(self.settings)
        self._received.restart()

    def set_offered(self, prefixes: set[Prefix]) -> None:
        self._offered = prefixes
        if node := self.node:
            node.router.set_local([node_address(self.index)], sorted(prefixes), self.clock.now)
            self._step(node)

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
        if self.node and self.node.router.probes_links:
            self._budgets[self._hop(hop).interface].note_data(1, packet.size, self.clock.now)
            self._used.add(hop)
            if not self._sampling:
                self._sampling = True
                self.clock.after(0, self._sample_traffic)

    def saw_frame(self, sender: int) -> None:
        interface, macs = self._hop(sender).interface, (self._peer(sender).mac,)
        if self.node and self.node.frames_heard(interface, macs, self.clock.now):
            self._step(self.node)

    def unroutable(self, packet: DataPacket, reason: int) -> None:
        if reason == NO_ROUTE and (node := self.node):
            now = self.clock.now
            self._queue.expire(now)
            if self._queue.add(packet.target, packet, packet.size, now):
                node.router.route_wanted(packet.target, now)
                self._step(node)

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
        if used and self.node:
            for neighbor in sorted(used):
                macs = (self._peer(neighbor).mac,)
                self.node.traffic_sent(self._hop(neighbor).interface, macs, self.clock.now)
            self._step(self.node)

    def _on_answer(self, neighbor: int) -> None:
        if node := self.node:
            node.probe_answered(self._hop(neighbor), self.clock.now, self.clock.now)
            self._step(node)

    def _deliver(
        self, receiver: int, signal: float | None, datagram: Datagram, sent_at: float
    ) -> None:
        peer, (_, to, data) = self._peer(receiver), datagram
        if node := peer.node:
            peer.saw_frame(self.index)  # A step of its own, which has not had the packet yet.
            if self.network.tables.origins:
                peer._received.note(self.index, CODEC.decode(data).packet, sent_at)
            receipt = node.receive(peer._hop(self.index), to, data, self.mac, self.clock.now)
            if receipt.malformed or receipt.bad_records:
                raise ValueError(f"the codec rejects what node {self.index} sent: {receipt}")
            peer._step(node)

    def _wake(self) -> None:
        if self.clock.now == self._timer_at and self.node:
            self._timer_at = math.inf
            self._step(self.node)

    def _step(self, node: Node) -> None:
        now = self.clock.now
        node.advance(now)
        if routes := node.take_routes():
            self._install(routes)
        _, datagrams, probes, events = node.take_output(now)
        for datagram in datagrams:
            self._send(datagram)
        for hop, _, padding in probes:
            node.probe_sent(hop, now)
            self.prober.probe(hop.address - FIRST_ADDRESS, padding)
        for event in events:
            self.events.append((now, event))
        self.network.on_step()

        deadline = node.next_deadline()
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

    def _send(self, datagram: Datagram) -> None:
        interface, to, data = datagram
        receivers = list(self.medium.hearers(self.index)) if to is None else [to - FIRST_ADDRESS]
        if self._costs and to is None:
            receivers = [n for n in receivers if self._hop(n).interface == interface]
        totals = self.network.totals
        totals.control_frames += 1
        totals.control_bytes += len(data) + FRAME_OVERHEAD
        now, size = self.clock.now, len(data) + DATAGRAM_OVERHEAD
        self.medium.send(
            self.index, receivers, self._deliver, datagram, now, unicast=to is not None, size=size
        )
