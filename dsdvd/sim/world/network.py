"""What the nodes of one run share, and what is common to nodes whatever their algorithm."""

import itertools
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from dsdvd.protocol.addresses import Address, Prefix
from dsdvd.sim.world.clock import Clock
from dsdvd.sim.world.forwarding import Tables
from dsdvd.sim.world.medium import ARP, DATA, ETHERNET_HEADER, Medium
from dsdvd.sim.world.scenario import Restart, Scenario, Wifi, node_address, node_of
from dsdvd.sim.world.traffic import DataPacket
from dsdvd.sim.world.wifi.medium import WifiMedium


@dataclass(slots=True)
class Totals:
    """Bytes are whole frames as sent, each counted once however many nodes hear it."""

    control_bytes: int = 0
    control_frames: int = 0
    probe_bytes: int = 0
    probe_frames: int = 0
    route_changes: int = 0


class Row(NamedTuple):
    """A line of a node's routing table; `details` are the algorithm's own columns."""

    destination: Prefix
    next_hop: int | None
    cost: float | None
    details: Mapping[str, str | int | float | None]


class PacketEvent(NamedTuple):
    """A line of the packet trace. Only data has a source, a target and a number."""

    time: float
    event: str  # send, forward, queue, deliver or drop
    kind: str
    bytes: int  # With the IP header.
    node: int
    next_hop: int | None  # None for a broadcast too.
    source: int | None = None
    target: int | None = None
    packet: int | None = None
    reason: str | None = None


class Network:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.clock = Clock()
        topology, channel, rng = scenario.topology, scenario.channel, self.rng("medium")
        self.medium = (
            WifiMedium(topology, channel, self.clock, rng)
            if isinstance(channel, Wifi)
            else Medium(topology, channel, self.clock, rng)
        )
        self.tables = Tables(scenario.topology.size)
        self.totals = Totals()
        self.nodes: list[Host] = []
        self.on_change: Callable[[int, list[Prefix]], None] = lambda node, prefixes: None
        self.on_step: Callable[[], None] = lambda: None  # A router has taken in some news.
        self.on_packet: Callable[[PacketEvent], None] | None = None
        self._numbers = itertools.count(1)

    def rng(self, purpose: str) -> random.Random:
        """A stream of its own, so that every algorithm meets the same traffic and start times."""
        return random.Random(f"{self.scenario.seed}/{purpose}")

    def install(self, node: int, changes: Mapping[Prefix, int | None]) -> None:
        if changed := self.tables.write(node, changes):
            self.totals.route_changes += len(changed)
            self.on_change(node, changed)

    def originate(self, node: int, packet: DataPacket) -> None:
        packet.source, packet.number = node, next(self._numbers)
        self.trace("send", node, packet)
        if self.medium.powered[node]:
            self.nodes[node].forward(packet)
        else:
            self.drop(node, packet, "node off")

    def arrive(self, node: int, signal: float | None, sender: int, packet: DataPacket) -> None:
        if self.medium.powered[node]:
            self.nodes[node].saw_frame(sender)
            self.nodes[node].forward(packet)
        else:
            self.drop(node, packet, "node off")

    def count_control(self, node: int, to: int | None, kind: str, size: int) -> None:
        """Notes one routing or ARP frame, with `size` bytes after the link header."""
        totals = self.totals
        if kind == ARP:
            totals.probe_frames += 1
            totals.probe_bytes += ETHERNET_HEADER + size
        else:
            totals.control_frames += 1
            totals.control_bytes += ETHERNET_HEADER + size
        if self.on_packet:
            self.on_packet(PacketEvent(self.clock.now, "send", kind, size, node, to))

    def trace(
        self,
        event: str,
        node: int,
        packet: DataPacket,
        hop: int | None = None,
        reason: str | None = None,
    ) -> None:
        if self.on_packet:
            about = packet.source, node_of(packet.target), packet.number, reason
            self.on_packet(PacketEvent(self.clock.now, event, DATA, packet.size, node, hop, *about))

    def drop(self, node: int, packet: DataPacket, reason: str) -> None:
        self.trace("drop", node, packet, reason=reason)


class Host(ABC):
    def __init__(self, network: Network, index: int) -> None:
        self.network = network
        self.clock = network.clock
        self.medium = network.medium
        self.index = index
        self.rng = network.rng(f"node {index}")

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def stop(self, restart: Restart) -> None:
        """Ends the routing process; the caller sees to the power and the forwarding table."""

    @abstractmethod
    def table(self) -> list[Row]: ...

    def forward(self, packet: DataPacket) -> None:
        hop = self.network.tables.next_hop(self.index, packet.target)
        if packet.target == node_address(self.index):
            self.network.trace("deliver", self.index, packet)
            packet.delivered(self.clock.now)
        elif hop < 0:
            self.unroutable(packet, hop)
        elif packet.ttl:
            packet.ttl -= 1
            self.send_data(hop, packet)
        else:
            self.network.drop(self.index, packet, "ttl")

    def send_data(self, hop: int, packet: DataPacket) -> None:
        node, network, size = self.index, self.network, packet.size
        network.trace("forward", node, packet, hop)
        lost = partial(network.trace, "drop", node, packet, hop) if network.on_packet else None
        self.medium.send(
            node, [hop], network.arrive, node, packet, unicast=True, size=size, kind=DATA, lost=lost
        )

    def reaches_next_hop(self, prefix: Prefix) -> bool:
        """Whether what it forwards by this route goes to the right MAC address."""
        return True

    def has_heard(self, neighbor: int, prefix: Prefix) -> bool:
        return True

    def relies_on_earlier_run(self, neighbor: int, prefix: Prefix) -> bool:
        return False

    # An algorithm overrides those of the following that it has a use for.

    def unroutable(self, packet: DataPacket, reason: int) -> None:
        self.network.drop(self.index, packet, "no route")

    def saw_frame(self, sender: int) -> None:
        return

    def links_changed(self) -> None:
        return

    def set_offered(self, prefixes: set[Prefix]) -> None:
        return

    def set_radio(self, *, up: bool) -> None:
        return

    def set_address(self, address: Address) -> None:
        return

    def change_mac(self) -> None:
        return

    def stall(self, seconds: float) -> None:
        return
