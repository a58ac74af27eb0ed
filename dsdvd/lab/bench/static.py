"""Static routes, which show what a medium can carry at best."""

import itertools
import math
from collections.abc import Sequence

from dsdvd.lab.node import Node
from dsdvd.lab.peers import enable_forwarding
from dsdvd.topology.model import Pair, Point

# Metres, and the Mbit/s of TCP over one link of the 802.11 channel in its default conditions.
_THROUGHPUT = [(0, 17.0), (20, 17.0), (110, 5.5), (140, 2.9), (170, 1.0), (200, 0.03)]


def along_line(size: int) -> dict[Pair, int]:
    """The next hop for each (source, sink)."""
    return {(a, b): a + (1 if b > a else -1) for a, b in itertools.permutations(range(size), 2)}


def least_time(points: Sequence[Point]) -> dict[Pair, int]:
    """The next hops of the paths on which data takes the least transmission time."""
    pairs = list(itertools.permutations(range(len(points)), 2))
    cost = {(a, b): _seconds_per_megabit(math.dist(points[a], points[b])) for a, b in pairs}
    hops = {(a, b): b for a, b in pairs}
    for via, (a, b) in itertools.product(range(len(points)), pairs):  # Floyd-Warshall
        if via not in (a, b) and (through := cost[a, via] + cost[via, b]) < cost[a, b]:
            cost[a, b], hops[a, b] = through, hops[a, via]
    return {pair: hop for pair, hop in hops.items() if cost[pair] < math.inf}


def install(nodes: Sequence[Node], hops: dict[Pair, int]) -> None:
    for node in nodes:
        enable_forwarding(node)
        node.ip(
            *(
                f"route add {nodes[sink].address} via {nodes[hop].address} dev wlan0 onlink"
                for (source, sink), hop in hops.items()
                if source == node.index
            )
        )


def _seconds_per_megabit(metres: float) -> float:
    for (near, fast), (far, slow) in itertools.pairwise(_THROUGHPUT):
        if metres <= far:
            return 1 / (fast + (slow - fast) * (metres - near) / (far - near))
    return math.inf
