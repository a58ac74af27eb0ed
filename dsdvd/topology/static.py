"""The best routes that never change on the 802.11 channel, from each link's mean signal."""

import itertools
import math
from collections.abc import Mapping, Sequence

from dsdvd.topology.model import Pair, Point

_DB_PER_DECADE = 30  # the channel's path loss, for ten times the distance
# Metres, and the Mbit/s of TCP over one link of the 802.11 channel in its default conditions.
_THROUGHPUT = [(0, 17.0), (20, 17.0), (110, 5.5), (140, 2.9), (170, 1.0), (200, 0.03)]


def link_speed(metres: float, shade: float = 0.0) -> float:
    """Mbit/s of TCP over a link that loses `shade` dB more than its length explains."""
    metres *= 10 ** (shade / _DB_PER_DECADE)
    for (near, fast), (far, slow) in itertools.pairwise(_THROUGHPUT):
        if metres <= far:
            return fast + (slow - fast) * (metres - near) / (far - near)
    return 0.0


def least_time(
    points: Sequence[Point], shade: Mapping[Pair, float] | None = None
) -> dict[Pair, int]:
    """The next hop for each (source, sink) on the path that takes the least transmission time.

    A link is as fast as its weaker direction, since every frame needs an acknowledgement.
    """

    def seconds_per_megabit(a: int, b: int) -> float:
        lost = max(shade.get((a, b), 0), shade.get((b, a), 0)) if shade else 0
        speed = link_speed(math.dist(points[a], points[b]), lost)
        return 1 / speed if speed else math.inf

    pairs = list(itertools.permutations(range(len(points)), 2))
    cost = {pair: seconds_per_megabit(*pair) for pair in pairs}
    hops = {(a, b): b for a, b in pairs}
    for via, (a, b) in itertools.product(range(len(points)), pairs):  # Floyd-Warshall
        if via not in (a, b) and (through := cost[a, via] + cost[via, b]) < cost[a, b]:
            cost[a, b], hops[a, b] = through, hops[a, via]
    return {pair: hop for pair, hop in hops.items() if cost[pair] < math.inf}
