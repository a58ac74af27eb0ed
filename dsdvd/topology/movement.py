"""Nodes that move. Distances are in metres and times in seconds."""

import bisect
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dsdvd.topology.generate import in_range
from dsdvd.topology.model import MAX_NODES, Pair, Point, TopologyError


@dataclass(slots=True)
class Track:
    """A node is at `points[i]` at `times[i]`, goes straight between them, and stays at the last."""

    times: list[float]
    points: list[Point]

    def add(self, time: float, point: Point) -> None:
        self.times.append(time)
        self.points.append(point)

    def position(self, t: float) -> Point:
        times, leg = self.times, bisect.bisect_right(self.times, t)
        if leg == len(times):
            return self.points[-1]
        done = (t - times[leg - 1]) / (times[leg] - times[leg - 1])
        (x0, y0), (x1, y1) = self.points[leg - 1], self.points[leg]
        return x0 + (x1 - x0) * done, y0 + (y1 - y0) * done


class Movement:
    """Times may be asked for in any order."""

    def __init__(self, tracks: Sequence[Track], radio_range: float) -> None:
        if not 1 <= radio_range <= 1e9:
            raise TopologyError("the radio range must be at least 1 m, and at most 1e9 m")
        self.nodes = len(tracks)
        self.radio_range = radio_range
        self._tracks = tracks

    def tracks(self, until: float) -> Iterator[Track]:
        """Each node's, complete at least up to that time."""
        return iter(self._tracks)

    def positions(self, t: float) -> list[Point]:
        t = max(t, 0.0)
        return [track.position(t) for track in self.tracks(t)]

    def links(self, t: float) -> set[Pair]:
        """The pairs in range of each other, lower index first."""
        return in_range(self.positions(t), self.radio_range)


class RandomWaypoint(Movement):
    """Each node pauses, heads for a random point at a random speed, and does so again.

    It pauses first, as in the papers, so a pause as long as the run means no movement.
    """

    def __init__(
        self,
        nodes: int,
        width: float,
        height: float,
        radio_range: float,
        speeds: tuple[float, float] = (1, 20),
        seed: int = 0,
        pause: float = 0.0,
    ) -> None:
        if not 1 <= nodes <= MAX_NODES:
            raise TopologyError(f"movement needs 1 to {MAX_NODES} nodes, not {nodes}")
        if not all(1 <= length <= 1e9 for length in (width, height)):
            raise TopologyError("the area's sides must be at least 1 m, and at most 1e9 m")
        if not 0 <= speeds[0] <= speeds[1] <= 1000:
            raise TopologyError("speeds must be from 0 to 1000 m/s, the slower first")
        self.width = width
        self.height = height
        self.speeds = speeds
        self.pause = pause
        self._rngs = [random.Random(f"{seed}/{node}") for node in range(nodes)]
        super().__init__([Track([0.0], [self._random_point(r)]) for r in self._rngs], radio_range)

    def tracks(self, until: float) -> Iterator[Track]:
        for track, rng in zip(self._tracks, self._rngs, strict=True):
            while track.times[-1] <= until:
                here, there = track.points[-1], self._random_point(rng)
                if self.pause:
                    track.add(track.times[-1] + self.pause, here)
                if speed := rng.uniform(*self.speeds):
                    track.add(track.times[-1] + math.dist(here, there) / speed, there)
                else:
                    track.add(math.inf, here)
            yield track

    def _random_point(self, rng: random.Random) -> Point:
        return rng.uniform(0, self.width), rng.uniform(0, self.height)
