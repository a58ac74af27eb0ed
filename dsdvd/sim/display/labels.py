"""Finds each name a spot near its node that is clear of nodes, arrows and other names.

Lengths are in points. A raster of the panel holds what it would cost to cover each cell.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsdvd.sim.display.layout import Array

_CELL = 2.0
_TAKEN = 1e6
_LINK = 0.4
_PAD = 1.5
_NEAR = 2.0
_GAPS = (_NEAR, 9, 16, 26, 38, 54, 75, 100)
_DIRECTIONS = 24
_LEADER = 25.0
_CROSSING = 1000.0


class Spot(NamedTuple):
    centre: Array
    leader: Array | None  # A line from the node, where the name is not right beside it.
    clear: bool


class Placer:
    def __init__(self, size: Array, points: Array, radius: float) -> None:
        self._size, self._points, self._radius = size, points, radius
        self._cost = np.zeros((size // _CELL).astype(int) + 1)
        self._solid = np.zeros(self._cost.shape, dtype=bool)  # What a leader should not cross.
        for point in points:
            self._take(point - radius, point + radius)

    def avoid_links(self, segments: Iterable[Array]) -> None:
        for segment in segments:
            cells = self._cells(segment)
            self._cost[cells] = np.maximum(self._cost[cells], _LINK)

    def avoid_arrows(self, segments: Iterable[Array]) -> None:
        for segment in segments:
            for shift in ((0, 0), (_CELL, 0), (-_CELL, 0), (0, _CELL), (0, -_CELL)):
                self._cost[self._cells(segment + shift)] = _TAKEN

    def place(self, extents: Mapping[int, Array]) -> dict[int, Spot]:
        """`extents` are each name's width and height. The most crowded nodes choose first."""

        def crowding(node: int) -> float:
            point = self._points[node]
            return float((self._cost[self._box(point - 30, point + 30)] >= _TAKEN).sum())

        spots = {}
        for node in sorted(extents, key=crowding, reverse=True):
            half = extents[node] / 2 + _PAD
            _, spot = min(self._candidates(node, half), key=lambda scored: scored[0])
            self._take(spot.centre - half, spot.centre + half)
            if spot.leader is not None:
                self._cost[self._cells(spot.leader)] = _TAKEN
            spots[node] = spot
        return spots

    def _candidates(self, node: int, half: Array) -> Iterator[tuple[float, Spot]]:
        point, best = self._points[node], math.inf
        for gap in _GAPS:
            if best <= 2 * gap:
                return
            for turn in range(_DIRECTIONS):
                angle = 2 * math.pi * turn / _DIRECTIONS
                way = np.array([math.sin(angle), math.cos(angle)])
                touch = point + way * (self._radius + _CELL + gap)
                centre = touch + half * np.clip(way * 2, -1, 1)
                low, high = centre - half, centre + half
                cost = self._cost[self._box(low, high)].sum()
                cost += _TAKEN * 1000 * ((low < 0).any() or (high > self._size).any())
                clear, leader = bool(cost < _TAKEN), None
                if gap > _NEAR:
                    leader = np.array([point + way * self._radius, touch])
                    beyond = np.array([point + way * (1.5 * self._radius + _CELL), touch])
                    crossed = self._solid[self._cells(beyond)].sum()
                    cost += _LEADER + _CROSSING * crossed
                    clear = clear and not crossed
                elif self._beside_another(node, low, high):
                    continue
                cost += 2 * gap + abs(math.sin(2 * angle))
                best = min(best, cost)
                yield cost, Spot(centre, leader, clear)

    def _beside_another(self, node: int, low: Array, high: Array) -> bool:
        distances = np.linalg.norm(np.clip(self._points, low, high) - self._points, axis=1)
        return bool((distances < distances[node] + self._radius).sum() > 1)

    def _take(self, low: Array, high: Array) -> None:
        box = self._box(low, high)
        self._cost[box], self._solid[box] = _TAKEN, True

    def _box(self, low: Array, high: Array) -> tuple[slice, ...]:
        return tuple(
            slice(max(int(a // _CELL), 0), max(int(b // _CELL) + 1, 0))
            for a, b in zip(low, high, strict=True)
        )

    def _cells(self, segment: Array) -> tuple[NDArray[np.int_], ...]:
        steps = int(math.dist(*segment)) + 2
        along = np.linspace(segment[0], segment[1], steps).clip(0, self._size)
        return tuple((along // _CELL).astype(int).T)
