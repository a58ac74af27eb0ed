"""The ideal medium: who hears whom now, and what happens to a frame on its way.

There are no collisions and no limit on throughput; loss is independent for each frame.
"""

import random
from collections.abc import Callable, Collection
from typing import Any

from dsdvd.protocol.airtime import LARGEST_PACKET
from dsdvd.sim.world.clock import Clock
from dsdvd.sim.world.scenario import Channel, Cut
from dsdvd.topology.model import Link, Pair, Topology, components, pair_of, unicast_loss
from dsdvd.topology.movement import Movement

DATAGRAM_OVERHEAD = 20 + 8  # IPv4 and UDP headers.
ETHERNET_HEADER = 14
MAX_DATAGRAM = LARGEST_PACKET - DATAGRAM_OVERHEAD

# The kinds of frame.
ROUTING = "routing"
ARP = "arp"
DATA = "data"


class Medium:
    def __init__(
        self, topology: Topology, channel: Channel, clock: Clock, rng: random.Random
    ) -> None:
        self.channel = channel
        self.clock = clock
        self.rng = rng
        self.size = topology.size
        self.links = {link.pair: link for link in topology.links}
        self.powered = [True] * self.size
        # Per sender: the broadcast loss to each node that can hear it at all.
        self.losses: list[dict[int, float]] = [{} for _ in range(self.size)]
        # Per node: the cost of each link that works in both directions.
        self.usable: list[dict[int, float]] = [{} for _ in range(self.size)]
        self._cuts: dict[Pair, Cut] = {}
        self._components: list[int] | None = None
        self._steady = not (channel.jitter or channel.reorder or channel.duplicate)
        for pair in self.links:
            self._refresh(pair)

    def cut(self, cut: Cut) -> None:
        self._cuts[pair_of(cut.a, cut.b)] = cut
        self._refresh(pair_of(cut.a, cut.b))

    def mend(self, a: int, b: int) -> None:
        self._cuts.pop(pair_of(a, b), None)
        self._refresh(pair_of(a, b))

    def set_powered(self, node: int, powered: bool) -> None:
        self.powered[node] = powered
        for pair in self.links:
            if node in pair:
                self._refresh(pair)

    def move(self, movement: Movement, loss: float) -> bool:
        """Returns whether any link came or went."""
        return self.set_in_range(movement.links(self.clock.now), loss)

    def set_in_range(self, pairs: set[Pair], loss: float) -> bool:
        """Returns whether anything changed."""
        changed = sorted(pairs ^ self.links.keys())
        for pair in changed:
            if self.links.pop(pair, None) is None:
                self.links[pair] = Link(*pair, loss, loss)
            self._refresh(pair)
        return bool(changed)

    def components(self) -> list[int]:
        """Equal for nodes that a chain of two-way links joins."""
        if self._components is None:
            pairs = ((a, b) for a, b in self.links if b in self.usable[a])
            self._components = components(self.size, pairs)
        return self._components

    def hearers(self, sender: int) -> Collection[int]:
        """Those whom a broadcast might reach."""
        return self.losses[sender]

    def _carries(self, sender: int, receiver: int, *, unicast: bool) -> bool:
        """Decides the fate of one frame."""
        loss = self.losses[sender].get(receiver)
        if not loss:
            return loss is not None
        return self.rng.random() >= (unicast_loss(loss) if unicast else loss)

    def _flight_time(self) -> float:
        channel = self.channel
        if self._steady:
            return channel.delay
        time = channel.delay + channel.jitter * self.rng.random()
        if self.rng.random() < channel.reorder:
            time += channel.reorder_delay * self.rng.random()
        return time

    def send(
        self,
        sender: int,
        receivers: Collection[int],
        deliver: Callable[..., None],
        *args: Any,
        unicast: bool,
        size: int,
        kind: str = ROUTING,
        lost: Callable[[str], None] | None = None,
    ) -> None:
        """Calls `deliver(receiver, signal, *args)` for each copy of the frame that arrives.

        `size` is the bytes after the link header. `signal` is in dBm, and None on this medium.
        `lost` is told why, if a unicast does not arrive.
        """
        may_repeat = kind == ROUTING and not self._steady
        for receiver in receivers:
            if self._carries(sender, receiver, unicast=unicast):
                self.clock.after(self._flight_time(), deliver, receiver, None, *args)
                if may_repeat and self.rng.random() < self.channel.duplicate:
                    self.clock.after(self._flight_time(), deliver, receiver, None, *args)
            elif lost:
                lost("link")

    def _refresh(self, pair: Pair) -> None:
        self._components = None
        for a, b in (pair, pair[::-1]):
            self.losses[a].pop(b, None)
            self.usable[a].pop(b, None)
        link = self.links.get(pair)
        if link is None or not (self.powered[link.a] and self.powered[link.b]):
            return
        state = self._cuts.get(pair, link)
        if state.loss_ab < 1:
            self.losses[state.a][state.b] = state.loss_ab
        if state.loss_ba < 1:
            self.losses[state.b][state.a] = state.loss_ba
        if state.loss_ab < 1 and state.loss_ba < 1:
            self.usable[link.a][link.b] = self.usable[link.b][link.a] = link.cost
