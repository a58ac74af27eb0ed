"""The modified distance vector of Kush and Sohi: an HN column and failure packets.

Their description leaves gaps, which are filled like this:

- Losing a neighbour loses every route through it, and each gets a failure packet.
- A failure packet takes down only a route that runs through its sender, and is then passed on.
- HN keeps its value when N was null, since null is no previous next hop.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dsdvd.sim.algorithms.bellman_ford import Offer, Vector


class Entry(NamedTuple):
    cost: float
    hn: int  # The previous next hop; at first the node itself.
    n: int | None  # The next hop; None for a direct neighbour or no route.


class ModifiedVector:
    """Methods that take news return whether the table changed.

    `failed` collects the destinations that are owed a failure packet.
    """

    def __init__(self, node: int) -> None:
        self.node = node
        self.links: dict[int, float] = {}
        self.entries = {node: Entry(0, node, None)}
        self.failed: list[int] = []

    @property
    def vector(self) -> Vector:
        return {d: Offer(e.cost, e.n) for d, e in self.entries.items() if e.cost < math.inf}

    def set_links(self, links: Mapping[int, float], now: float) -> bool:
        before = dict(self.entries)
        lost = [neighbor for neighbor in self.links if neighbor not in links]
        self.links = dict(links)
        for neighbor in lost:
            self.receive_failure(neighbor, before)
        for neighbor, cost in links.items():
            if cost < self._entry(neighbor).cost:
                self._take(neighbor, cost, None)
        return self.entries != before

    def receive(self, sender: int, vector: Vector, now: float) -> bool:
        changed = False
        for destination, offer in vector.items() if sender in self.links else ():
            # The paper has the sender add the link's cost, which comes to the same.
            cost = offer.cost + self.links[sender]
            own = self._entry(destination)
            if (own.n is None and own.hn == offer.next_hop) or own.cost <= cost:
                continue
            self._take(destination, cost, None if destination == sender else sender)
            changed = True
        return changed

    def receive_failure(self, sender: int, destinations: Iterable[int]) -> bool:
        hops = self.next_hops()
        lost = [destination for destination in destinations if hops.get(destination) == sender]
        for destination in lost:
            self._take(destination, math.inf, None)
        self.failed += lost
        return bool(lost)

    def next_hops(self) -> dict[int, int]:
        return {
            destination: destination if entry.n is None else entry.n
            for destination, entry in self.entries.items()
            if 0 < entry.cost < math.inf
        }

    def _entry(self, destination: int) -> Entry:
        return self.entries.get(destination, Entry(math.inf, self.node, None))

    def _take(self, destination: int, cost: float, n: int | None) -> None:
        own = self._entry(destination)
        self.entries[destination] = Entry(cost, own.hn if own.n is None else own.n, n)
