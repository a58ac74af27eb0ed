"""Nodes placed in metres, for a channel on which distance decides who hears whom.

These topologies have positions and no links. Nodes are named by their index.
"""

import itertools
import math
import random
from collections import defaultdict

from dsdvd.topology.generate import from_pairs
from dsdvd.topology.model import Pair, Point, Topology, TopologyError
from dsdvd.topology.movement import RandomWaypoint

_VILLAGE_NODES, _VILLAGE_WIDTH, _VILLAGE_HEIGHT = 16, 500, 300
_NEAREST, _FURTHEST = 45, 90
_DISTANT = 220
_ROOM_SIDE = 30
_CHAIN_STEP = 80
_SWARM_RANGE = 170  # only for those who ask the movement for links


def village(seed: int, n: int = _VILLAGE_NODES) -> Topology:
    """Houses at least 45 m apart, each within 90 m of an earlier one.

    Sixteen stand on 500 x 300 m; the area grows in proportion for more.
    """
    scale = max(1.0, math.sqrt(n / _VILLAGE_NODES))
    return _houses(seed, n, _VILLAGE_WIDTH * scale, _VILLAGE_HEIGHT * scale)


def hamlet(seed: int) -> Topology:
    """Twelve such houses on 450 x 250 m: the layout of the terrain scenario."""
    return _houses(seed, 12, 450, 250)


def _houses(seed: int, n: int, width: float, height: float) -> Topology:
    rng = random.Random(seed)
    points: list[Point] = []
    around: dict[Pair, list[Point]] = defaultdict(list)  # The houses in or next to each square.
    while len(points) < n:
        point = rng.uniform(0, width), rng.uniform(0, height)
        column, row = int(point[0] // _FURTHEST), int(point[1] // _FURTHEST)
        nearest = min((math.dist(point, p) for p in around[column, row]), default=math.inf)
        if not points or _NEAREST <= nearest <= _FURTHEST:
            points.append(point)
            for dx, dy in itertools.product((-1, 0, 1), repeat=2):
                around[column + dx, row + dy].append(point)
    return from_pairs(points, [])


def distant_pairs(
    layout: Topology, seed: int, count: int = 4, apart: float = _DISTANT
) -> list[Pair]:
    """Different (source, sink) pairs that are over so many metres apart, so need a relay."""
    points = positions(layout)
    pairs = [
        (a, b)
        for a, b in itertools.permutations(range(layout.size), 2)
        if math.dist(points[a], points[b]) > apart
    ]
    if len(pairs) < count:
        raise TopologyError(f"fewer than {count} pairs of nodes are over {apart:g} m apart")
    return random.Random(seed).sample(pairs, count)


def room(seed: int, n: int) -> Topology:
    """All in range of each other, on 30 x 30 m."""
    rng = random.Random(seed)
    return from_pairs(
        [(rng.uniform(0, _ROOM_SIDE), rng.uniform(0, _ROOM_SIDE)) for _ in range(n)], []
    )


def chain(n: int = 5, step: float = _CHAIN_STEP) -> Topology:
    return from_pairs([(i * step, 0) for i in range(n)], [])


def relays() -> Topology:
    """Nodes 0 and 3 are 220 m apart, and either of 1 and 2 can relay between them."""
    return from_pairs([(0, 0), (110, 20), (110, -20), (220, 0)], [])


def swarm(seed: int, n: int = 20) -> RandomWaypoint:
    """Random waypoints at 1 to 10 m/s on 600 x 200 m."""
    return RandomWaypoint(n, 600, 200, _SWARM_RANGE, speeds=(1, 10), seed=seed)


def positions(layout: Topology) -> list[Point]:
    if layout.positions is None:
        raise TopologyError("this topology does not say where its nodes are")
    return list(layout.positions)
