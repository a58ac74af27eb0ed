"""Which pairs of nodes route, how well, and how long it takes until all of them do."""

import math
from collections import Counter
from collections.abc import Iterable
from heapq import heappop, heappush

from dsdvd.protocol.addresses import Prefix
from dsdvd.sim.world.medium import Medium
from dsdvd.sim.world.network import Network
from dsdvd.sim.world.scenario import FIRST_ADDRESS, node_address


def path_costs(network: Network, target: Prefix) -> dict[int, float]:
    """For each node whose packets reach the target over working links, the cost of their path."""
    next_hop, usable = network.tables.next_hop, network.medium.usable
    upstream: dict[int, list[int]] = {}
    arrived = []
    for node, links in enumerate(usable):
        if target in network.tables.local[node]:
            arrived.append(node)
        elif (hop := next_hop(node, target)) in links:
            upstream.setdefault(hop, []).append(node)
    costs = dict.fromkeys(arrived, 0.0)
    for hop in arrived:
        for node in upstream.get(hop, ()):
            costs[node] = costs[hop] + usable[node][hop]
            arrived.append(node)
    return costs


def origins_reached(network: Network, target: Prefix, nodes: Iterable[int]) -> dict[int, int]:
    """Where the packets of these nodes, which must have working routes, arrive."""
    origins = {}
    for node in nodes:
        end = node
        while target not in network.tables.local[end]:
            end = network.tables.next_hop(end, target)
        origins[node] = end
    return origins


def least_costs(medium: Medium, sources: Iterable[int]) -> dict[int, float]:
    """Dijkstra's algorithm over the working links, from the nearest of the sources."""
    costs: dict[int, float] = {}
    frontier = [(0.0, source) for source in sorted(sources)]
    while frontier:
        cost, node = heappop(frontier)
        if node not in costs:
            costs[node] = cost
            for neighbor, link in medium.usable[node].items():
                if neighbor not in costs:
                    heappush(frontier, (cost + link, neighbor))
    return costs


def stretch(network: Network) -> float | None:
    """The mean, over the pairs that route, of their path's cost divided by the least possible."""
    total, pairs = 0.0, 0
    for target in range(network.medium.size):
        least = least_costs(network.medium, [target])
        for node, cost in path_costs(network, node_address(target)).items():
            if node != target:
                total += cost / least[node]
                pairs += 1
    return total / pairs if pairs else None


class ReachMonitor:
    """Counts routed pairs, looking again only at destinations whose routes have changed.

    It looks at most once per `resolution`, and dates a recovery by the last change before it.
    """

    def __init__(self, network: Network, *, watch: bool) -> None:
        self.network = network
        self.size = network.medium.size
        self.resolution = max(0.05, self.size / 1000)
        self.history: list[tuple[float, float]] = [(0.0, 0.0)]  # Time and share of pairs routed.
        self.complete_at: list[float] = []  # When every connected pair was seen to route.
        self._routed = [0] * self.size
        self._stale = set(range(self.size))
        self._changed_at = 0.0
        self._look_at = math.inf if watch else -math.inf

    def routes_changed(self, prefixes: list[Prefix]) -> None:
        covered = self.network.tables.covered
        self._stale.update(t - FIRST_ADDRESS for prefix in prefixes for t in covered[prefix])
        self._changed()

    def links_changed(self) -> None:
        self._stale.update(range(self.size))
        self._changed()

    def routed_pairs(self) -> int:
        for target in self._stale:
            if 0 <= target < self.size:
                self._routed[target] = len(path_costs(self.network, node_address(target))) - 1
        self._stale.clear()
        return sum(self._routed)

    def connected_pairs(self) -> int:
        sizes = Counter(self.network.medium.components()).values()
        return sum(size * (size - 1) for size in sizes)

    def share(self, pairs: int) -> float:
        return pairs / (self.size * (self.size - 1)) if self.size > 1 else 1.0

    def look(self) -> None:
        routed = self.routed_pairs()
        self.history.append((self._changed_at, self.share(routed)))
        if routed == self.connected_pairs():
            self.complete_at.append(self._changed_at)

    def _changed(self) -> None:
        clock = self.network.clock
        self._changed_at = clock.now
        if self._look_at == math.inf:
            self._look_at = clock.now + self.resolution
            clock.at(self._look_at, self._due)

    def _due(self) -> None:
        self._look_at = math.inf
        self.look()
