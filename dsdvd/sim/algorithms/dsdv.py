"""A simulated host that drives the daemon's own node, in the order that the daemon does."""

import math
import random
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, cast

from dsdvd.node.node import Node
from dsdvd.node.outputs import Datagram
from dsdvd.protocol.addresses import Address, Prefix
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import UNREACHABLE, Event, NextHop
from dsdvd.protocol.messages import HOP_COST
from dsdvd.protocol.queue import PacketQueue
from dsdvd.protocol.router import Router
from dsdvd.protocol.sequence import next_even
from dsdvd.protocol.settings import Settings
from dsdvd.sim.algorithms.witness import ReceivedRoutes
from dsdvd.sim.world.arp import LinkLayer
from dsdvd.sim.world.forwarding import NO_ROUTE, REJECT
from dsdvd.sim.world.medium import DATAGRAM_OVERHEAD, ROUTING
from dsdvd.sim.world.network import Host, Network, Row
from dsdvd.sim.world.scenario import Restart, node_address, node_of
from dsdvd.sim.world.traffic import DataPacket
from dsdvd.wire.auth_peers import Arrival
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


class Frame(NamedTuple):
    source: Address
    to: Address | None
    data: bytes
    mac: bytes
    sent_at: float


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
        self.started_at = 0.0
        self.events: list[tuple[float, Event]] = []
        self.link = LinkLayer(network, index, lambda n: self._peer(n).link, self._on_answer)
        self._budgets: dict[str, Budget] = {}
        self._secrets = network.rng(f"secrets {index}")
        self._used: set[Address] = set()
        self._sampling = False
        self._costs = {
            link.a + link.b - index: round(link.cost * HOP_COST) / HOP_COST
            for link in network.scenario.topology.links
            if link.cost != 1 and index in (link.a, link.b)
        }
        self._hops: dict[Address, NextHop] = {}
        self._gateways: dict[Prefix, Address] = {}  # Those that are not a node's first address.
        self._radio_up = True
        self._stalled_until = -math.inf
        self._unread: list[Callable[[Node], None]] | None = None  # What waits while it is stalled.
        self._offered: set[Prefix] = set()
        self._sequence = network.scenario.first_sequence
        self._queue: PacketQueue[DataPacket] = PacketQueue(settings)
        self._received = ReceivedRoutes()
        self._sent_at: dict[bytes, float] = {}  # Of datagrams that the node may be holding.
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
                prefix: UNREACHABLE if hop == REJECT else self._hop(self._gateway(prefix))
                for prefix, hop in left.items()
            },
        )
        self._open_interfaces(node)
        self._set_local(node)

    def stop(self, restart: Restart) -> None:
        if restart.kind == "cold":
            self.link.entries.clear()
        if restart.kind == "clean":
            self._resume()
        self._unread = None
        if node := self.node:
            if restart.kind == "clean":
                node.router.shut_down(self.clock.now)
                self._step(node)
            self._sequence = next_even(node.router.view.sequence + _SEQUENCE_BLOCK)
        if not restart.keep_sequence:
            self._sequence = 0
        self.node = None
        self._timer_at = math.inf
        self._budgets.clear()
        self._expire_queue(math.inf, "node off")
        self._received.restart()

    def set_offered(self, prefixes: set[Prefix]) -> None:
        self._offered = prefixes
        if node := self._resume():
            self._set_local(node)

    def set_radio(self, *, up: bool) -> None:
        node, self._radio_up = self._resume(), up
        if node:
            self._close_interfaces(node)
            self._open_interfaces(node)
            self._step(node)
        self.link.entries.clear()

    def set_address(self, address: Address) -> None:
        node, self.link.address = self._resume(), address
        if node:
            self._close_interfaces(node)
            self._open_interfaces(node)
            self._set_local(node)

    def change_mac(self) -> None:
        node = self._resume()
        self.link.change_mac()
        if node:
            self._open_interfaces(node)
            self._step(node)

    def stall(self, seconds: float) -> None:
        if self.node and self._unread is None:
            self._unread, self._stalled_until = [], self.clock.now + seconds
            self.clock.at(self._stalled_until, self._end_stall)

    def reaches_next_hop(self, prefix: Prefix) -> bool:
        return self.link.reaches(self._gateway(prefix))

    def table(self) -> list[Row]:
        return [
            Row(
                view.destination,
                node_of(view.next_hop.address)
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
        gateway = node_address(hop)
        if self._gateways:
            gateway = self._gateway(self.network.tables.matched(self.index, packet.target))
        if self.link.reaches(gateway):
            super().send_data(hop, packet)
        else:
            self.network.trace("drop", self.index, packet, hop, "link")
        if self.node and self.node.router.probes_links and self._radio_up:
            self._budgets[self._hop(gateway).interface].note_data(1, packet.size, self.clock.now)
            self._used.add(gateway)
            if not self._sampling:
                self._sampling = True
                self.clock.after(0, self._sample_traffic)

    def saw_frame(self, sender: int) -> None:
        if (node := self.node) and self._unread is None:
            link = self._peer(sender).link
            if node.frames_heard(self._hop(link.address).interface, (link.mac,), self.clock.now):
                self._step(node)

    def unroutable(self, packet: DataPacket, reason: int) -> None:
        if reason == NO_ROUTE and (node := self.node) and self._unread is None:
            now = self.clock.now
            self._expire_queue(now)
            if self._queue.add(packet.target, packet, packet.size, now):
                self.network.trace("queue", self.index, packet)
                node.router.route_wanted(packet.target, now)
                self._step(node)
                return
        super().unroutable(packet, reason)

    def has_heard(self, neighbor: int, prefix: Prefix) -> bool:
        other = self._peer(neighbor).router
        return bool(self.router and other and self._received.is_current(neighbor, other, prefix))

    def relies_on_earlier_run(self, neighbor: int, prefix: Prefix) -> bool:
        peer = self._peer(neighbor)
        if self._received.offered_at(neighbor, prefix) >= peer.started_at:
            return False
        if self.router is None or peer.router is None:
            return True
        return not self.router.has_table_of(self._hop(self._gateway(prefix)), peer.router.instance)

    def _expire_queue(self, now: float, reason: str = "waited too long") -> None:
        for packet in self._queue.expire(now):
            self.network.drop(self.index, packet, reason)

    def _peer(self, index: int) -> "DsdvNode":
        return cast(DsdvNode, self.network.nodes[index])

    def _hop(self, address: Address) -> NextHop:
        if (hop := self._hops.get(address)) is None:
            interface = _interface(self._costs.get(node_of(address), 1.0))
            hop = self._hops[address] = NextHop(interface, address)
        return hop

    def _gateway(self, prefix: Prefix) -> Address:
        hop = self.network.tables.routes[self.index][prefix]
        return self._gateways.get(prefix) or node_address(hop)

    def _open_interfaces(self, node: Node) -> None:
        costs, link, now = {1.0}, self.link, self.clock.now
        if self._costs:
            ends = (a + b - self.index for a, b in self.medium.links if self.index in (a, b))
            costs = {self._costs.get(neighbor, 1.0) for neighbor in ends}
        for cost in sorted(costs) if self._radio_up else ():
            name = _interface(cost)
            budget = self._budgets.setdefault(name, Budget())
            node.set_interface(
                name, link.address, now, budget=budget, cost=cost, kernel_probes=True, mac=link.mac
            )

    def _close_interfaces(self, node: Node) -> None:
        for name in self._budgets:
            node.remove_interface(name, self.clock.now)

    def _set_local(self, node: Node) -> None:
        own = {node_address(self.index), self.link.address}
        node.router.set_local(own, sorted(self._offered), self.clock.now)
        self._step(node)

    def _end_stall(self) -> None:
        if self.clock.now == self._stalled_until:
            self._resume()

    def _resume(self) -> Node | None:
        unread, self._unread = self._unread, None
        if unread is not None and self.node:
            for read in unread:
                read(self.node)
            self._timer_at = math.inf
            self._step(self.node)
        return self.node

    def _hand_over(self, read: Callable[[Node], None]) -> None:
        if self._unread is not None:
            self._unread.append(read)
        elif self.node:
            read(self.node)

    def _sample_traffic(self) -> None:
        used, self._used = self._used, set()
        self._sampling = bool(used)
        if used:
            self.clock.after(_SAMPLE_GAP, self._sample_traffic)
        if used and self.node and self._unread is None:
            for gateway in sorted(used):
                mac = self.link.entries.get(gateway) or self._peer(node_of(gateway)).link.mac
                self.node.traffic_sent(self._hop(gateway).interface, (mac,), self.clock.now)
            self._step(self.node)

    def _on_answer(self, address: Address) -> None:
        self._hand_over(partial(self._read_answer, address, self.clock.now))

    def _read_answer(self, address: Address, arrived_at: float, node: Node) -> None:
        node.probe_answered(self._hop(address), arrived_at, self.clock.now)
        self._step(node)

    def _deliver(self, receiver: int, signal: float | None, frame: Frame) -> None:
        peer = self._peer(receiver)
        if peer.node and self.medium.powered[receiver] and frame.to in (None, peer.link.address):
            peer.saw_frame(self.index)  # A step of its own, which has not had the packet yet.
            peer._hand_over(partial(peer._read, frame, self.clock.now))

    def _read(self, frame: Frame, arrived_at: float, node: Node) -> None:
        source, to, data, mac, sent_at = frame
        arrival = Arrival(data, self._hop(source), to, mac, arrived_at)
        receipt = node.receive(arrival, self.clock.now)
        if self.network.tables.origins:
            self._sent_at[data] = sent_at
            for taken, *_ in receipt.authentic if self.network.scenario.keyed else [arrival]:
                packet, sent_at = CODEC.decode(taken).packet, self._sent_at.pop(taken, sent_at)
                self._received.note(node_of(source), packet, sent_at)
        if receipt.malformed or receipt.bad_records:
            raise ValueError(f"the codec rejects what node {node_of(source)} sent: {receipt}")
        self._step(node)

    def _wake(self) -> None:
        if self.clock.now == self._timer_at and self.node and self._unread is None:
            self._timer_at = math.inf
            self._step(self.node)

    def _step(self, node: Node) -> None:
        now = self.clock.now
        node.advance(now)
        if routes := node.take_routes():
            self._install(routes)
        entries, datagrams, probes, events = node.take_output(now)
        for entry in entries:
            self.link.set_entry(entry.hop.address, entry.mac)
        for datagram in datagrams:
            self._send(datagram)
        for hop, mac, padding in probes:
            node.probe_sent(hop, now)
            self.link.probe(hop.address, mac, padding)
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
        changes: dict[Prefix, int | None] = {}
        for prefix, via in routes.items():
            self._gateways.pop(prefix, None)
            if via is None or via == UNREACHABLE:
                changes[prefix] = None if via is None else REJECT
            else:
                changes[prefix] = neighbor = node_of(via.address)
                if via.address != node_address(neighbor):
                    self._gateways[prefix] = via.address
        self.network.install(self.index, changes)
        if self._queue.packets:
            self._expire_queue(self.clock.now)
            for prefix, hop in changes.items():
                if hop is not None and hop != REJECT:
                    for packet in self._queue.release(prefix):
                        self.forward(packet)

    def _send(self, datagram: Datagram) -> None:
        interface, to, data, mac = datagram
        link, size = self.link, len(data) + DATAGRAM_OVERHEAD
        self.network.count_control(self.index, None if to is None else node_of(to), ROUTING, size)
        if to is not None and not link.reaches(to, mac):
            return
        receivers = list(self.medium.hearers(self.index)) if to is None else [node_of(to)]
        if self._costs and to is None:
            receivers = [n for n in receivers if self._hop(node_address(n)).interface == interface]
        frame = Frame(link.address, to, data, link.mac, self.clock.now)
        self.medium.send(
            self.index, receivers, self._deliver, frame, unicast=to is not None, size=size
        )
