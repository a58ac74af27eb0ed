"""Plain distance vector (Bellman-Ford), and RIP's remedies for counting to infinity."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

PERIOD = 30.0
TIMEOUT = 6 * PERIOD


class Offer(NamedTuple):
    """One broadcast serves all neighbours, so it names the next hop, and the receiver applies
    split horizon: the effect is that of sending each neighbour its own vector.
    """

    cost: float
    next_hop: int | None = None


Vector: TypeAlias = Mapping[int, Offer]


@dataclass(frozen=True, slots=True)
class Remedies:
    infinity: float = math.inf
    split_horizon: bool = False
    poison_reverse: bool = False
    hold_down: float = 0.0


PLAIN = Remedies()
RIP = Remedies(infinity=16, split_horizon=True, poison_reverse=True, hold_down=2 * PERIOD)


class DistanceVector:
    """Methods that take news return whether this node's vector changed."""

    def __init__(self, node: int, remedies: Remedies = PLAIN) -> None:
        self.remedies = remedies
        self.node = node
        self.attached = {node}
        self.links: dict[int, float] = {}
        self.vector = {node: Offer(0)}
        self._heard: dict[int, dict[int, tuple[float, float]]] = {}  # Cost and when it was said.
        self._held: dict[int, tuple[float, float]] = {}  # The lost cost, and until when.

    def attach(self, network: int) -> None:
        self.attached.add(network)
        self.vector[network] = Offer(0)

    def set_links(self, links: Mapping[int, float], now: float) -> bool:
        self.links = dict(links)
        self._heard = {n: self._heard.get(n, {}) for n in links}
        return self.recompute(now)

    def receive(self, sender: int, vector: Vector, now: float) -> bool:
        if sender not in self.links:
            return False
        for destination, (cost, next_hop) in vector.items():
            if next_hop == self.node and self.remedies.poison_reverse:
                cost = math.inf
            elif next_hop == self.node and self.remedies.split_horizon:
                continue
            self._heard[sender][destination] = cost, now
        return self.recompute(now)

    def recompute(self, now: float) -> bool:
        offers: dict[int, dict[int, float]] = {destination: {} for destination in self.vector}
        for neighbor, link in self.links.items():
            for destination, (cost, heard_at) in self._heard[neighbor].items():
                if link + cost < self.remedies.infinity and now < heard_at + TIMEOUT:
                    offers.setdefault(destination, {})[neighbor] = link + cost
            if link < self.remedies.infinity:
                offers.setdefault(neighbor, {})[neighbor] = link
        before = self.vector
        self.vector = {d: self._choose(d, costs, now) for d, costs in offers.items()}
        return self.vector != before

    def next_hops(self) -> dict[int, int]:
        return {d: hop for d, (_, hop) in self.vector.items() if hop is not None}

    def _choose(self, destination: int, costs: dict[int, float], now: float) -> Offer:
        if destination in self.attached:
            return Offer(0)
        current = self.vector.get(destination, Offer(math.inf))
        if current.next_hop is not None and current.next_hop not in costs:
            self._held[destination] = current.cost, now + self.remedies.hold_down
        lost_cost, held_until = self._held.get(destination, (0, 0))
        if now < held_until:
            # Anything dearer than the lost route may be its echo.
            costs = {neighbor: cost for neighbor, cost in costs.items() if cost <= lost_cost}
        if not costs:
            return Offer(math.inf)
        best = min(costs, key=lambda neighbor: (costs[neighbor], neighbor != current.next_hop))
        return Offer(costs[best], best)
