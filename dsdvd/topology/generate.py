"""Regular and random topologies. Nodes are named by their index."""

import math
import random
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from dsdvd.topology.model import MAX_NODES, Link, Pair, Point, Topology, TopologyError, components

_MEAN_DEGREE = 6


def line(n: int) -> Topology:
    _check_size("line", n, 1)
    return from_pairs([(i, 0) for i in range(n)], ((i, i + 1) for i in range(n - 1)))


def ring(n: int) -> Topology:
    _check_size("ring", n, 3)
    angles = (2 * math.pi * i / n for i in range(n))
    points = [(math.sin(angle), math.cos(angle)) for angle in angles]
    return from_pairs(points, ((i, (i + 1) % n) for i in range(n)))


def grid(w: int, h: int) -> Topology:
    """Numbered row by row."""
    _check_size("grid", w * h if w > 0 else 0, 1)
    across = [(i, i + 1) for i in range(w * h) if (i + 1) % w]
    down = [(i, i + w) for i in range(w * h - w)]
    return from_pairs([(i % w, -(i // w)) for i in range(w * h)], sorted(across + down))


def geometric(n: int, seed: int) -> Topology:
    """Random points in a square, with the radio range widened until they form one mesh."""
    _check_size("geometric mesh", n, 1)
    rng = random.Random(seed)
    points = [(rng.random(), rng.random()) for _ in range(n)]
    reach = math.sqrt(_MEAN_DEGREE / (math.pi * n))
    while any(components(n, pairs := in_range(points, reach))):
        reach *= 1.05
    return from_pairs(points, sorted(pairs))


def in_range(points: Sequence[Point], reach: float) -> set[Pair]:
    """The pairs, lower index first, that are no further apart than `reach`."""
    return set(each_in_range(points, reach))


def each_in_range(points: Sequence[Point], reach: float) -> Iterator[Pair]:
    cells: dict[Pair, list[int]] = defaultdict(list)
    for node, point in enumerate(points):
        column, row = int(point[0] // reach), int(point[1] // reach)
        for x in (column - 1, column, column + 1):
            for y in (row - 1, row, row + 1):
                for other in cells.get((x, y), ()):
                    if math.dist(point, points[other]) <= reach:
                        yield other, node
        cells[column, row].append(node)


def from_pairs(points: Sequence[Point], pairs: Iterable[Pair]) -> Topology:
    return Topology([str(i) for i in range(len(points))], [Link(a, b) for a, b in pairs], points)


def _check_size(shape: str, n: int, least: int) -> None:
    if not least <= n <= MAX_NODES:
        raise TopologyError(f"a {shape} needs {least} to {MAX_NODES} nodes, not {n}")
