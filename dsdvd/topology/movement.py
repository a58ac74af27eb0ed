"""Nodes that move."""

import bisect
import math
import random

from dsdvd.topology.generate import in_range
from dsdvd.topology.model import MAX_NODES, Pair, Point, TopologyError


class RandomWaypoint:
    """Each node heads for a random point at a random speed, then for the next, with no pause.

    Distances are in metres and times in seconds. Times may be asked for in any order.
    """

    def __init__(
        self,
        nodes: int,
        width: float,
        height: float,
        radio_range: float,
        speeds: tuple[float, float] = (1, 20),
        seed: int = 0,
    ) -> None:
        if not 1 <= nodes <= MAX_NODES:
            raise TopologyError(f"movement needs 1 to {MAX_NODES} nodes, not {nodes}")
        if not all(1 <= length <= 1e9 for length in (width, height, radio_range)):
            raise TopologyError(
                "the area's sides and the radio range must be at least 1 m, and at most 1e9 m"
            )
        if not 0 < speeds[0] <= speeds[1] <= 1000:
            raise TopologyError("speeds must be above 0 and at most 1000 m/s, the slower first")
        self.nodes = nodes
        self.width = width
        self.height = height
        self.radio_range = radio_range
        self.speeds = speeds
        self._rngs = [random.Random(f"{seed}/{node}") for node in range(nodes)]
        self._arrivals = [[0.0] for _ in range(nodes)]
        self._waypoints = [[self._random_point(rng)] for rng in self._rngs]

    def positions(self, t: float) -> list[Point]:
        return [self._position(node, max(t, 0.0)) for node in range(self.nodes)]

    def links(self, t: float) -> set[Pair]:
        """The pairs in range of each other, lower index first."""
        return in_range(self.positions(t), self.radio_range)

    def _random_point(self, rng: random.Random) -> Point:
        return rng.uniform(0, self.width), rng.uniform(0, self.height)

    def _position(self, node: int, t: float) -> Point:
        rng, arrivals, waypoints = self._rngs[node], self._arrivals[node], self._waypoints[node]
        while arrivals[-1] <= t:
            waypoints.append(self._random_point(rng))
            arrivals.append(arrivals[-1] + math.dist(*waypoints[-2:]) / rng.uniform(*self.speeds))
        leg = bisect.bisect_right(arrivals, t)
        done = (t - arrivals[leg - 1]) / (arrivals[leg] - arrivals[leg - 1])
        (x0, y0), (x1, y1) = waypoints[leg - 1], waypoints[leg]
        return x0 + (x1 - x0) * done, y0 + (y1 - y0) * done
