"""Where nodes go on the page."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dsdvd.topology.model import Point, Topology, components

Array: TypeAlias = NDArray[np.float64]

_ROUNDS = 150
_MOST_RELAXED = 300  # Relaxing takes the square of the size; beyond this the start must do.
_PIVOTS = 50
_GAP = 1.5  # Hops between separate parts.


def lay_out(topology: Topology) -> Array:
    """Makes distance on the page follow distance in hops. Separate parts go side by side."""
    neighbors: list[list[int]] = [[] for _ in range(topology.size)]
    for link in topology.links:
        neighbors[link.a].append(link.b)
        neighbors[link.b].append(link.a)
    parts: dict[int, list[int]] = {}
    for node, root in enumerate(components(topology.size, (k.pair for k in topology.links))):
        parts.setdefault(root, []).append(node)
    shapes = [(p, _shape(p, neighbors)) for p in sorted(parts.values(), key=len, reverse=True)]

    sizes = [np.ptp(shape, axis=0) + _GAP for _, shape in shapes]
    row_width = max(sizes[0][0], math.sqrt(1.5 * sum(w * h for w, h in sizes)))
    points = np.zeros((topology.size, 2))
    x = y = row_height = 0.0
    for (part, shape), (width, height) in zip(shapes, sizes, strict=True):
        if x and x + width > row_width:
            x, y, row_height = 0.0, y + row_height, 0.0
        points[part] = (shape - shape.min(0) + (x, y)) * (1, -1)
        x, row_height = x + width, max(row_height, height)
    return points


def is_huddled(positions: Sequence[Point]) -> bool:
    """Whether most nodes would share a spot, as on a map with one far-off node."""
    points = np.array(positions, dtype=float)
    if not 1 < len(points) <= _MOST_RELAXED:
        return False
    lengths = _lengths(points) + np.diag(np.full(len(points), np.inf))
    return bool(np.median(lengths.min(1)) <= np.ptp(points, axis=0).max() / (4 * len(points) + 100))


def fit(points: Array, size: Array, margin: Array) -> Array:
    """Scaled alike in both directions, and centred in a box of this size."""
    scale = ((size - 2 * margin) / np.maximum(np.ptp(points, axis=0), 1e-9)).min()
    fitted: Array = (points - (points.min(0) + points.max(0)) / 2) * scale + size / 2
    return fitted


def spread(points: Array, least: float, size: Array) -> Array:
    """Nudges apart the nodes that are closer than `least`, within the box."""
    points = points + np.random.default_rng(0).normal(0, 0.01, points.shape)
    for _ in range(_ROUNDS):
        lengths = _lengths(points)
        push = (np.maximum(least - lengths, 0) / lengths)[..., None] * (points[:, None] - points)
        points = np.clip(points + push.sum(1) / 3, least / 2, size - least / 2)
    return points


def _lengths(points: Array) -> Array:
    lengths: Array = np.maximum(np.linalg.norm(points[:, None] - points, axis=2), 1e-9)
    return lengths


def _shape(part: list[int], neighbors: list[list[int]]) -> Array:
    """Classical scaling gives a start without tangles, and stress majorisation relaxes it."""
    size = len(part)
    if size == 1:
        return np.zeros((1, 2))
    pivots = part if size <= _MOST_RELAXED else part[:: size // _PIVOTS]
    hops = np.array([_hop_counts(pivot, part, neighbors) for pivot in pivots], dtype=float).T
    squared = hops**2
    centred = squared - squared.mean(0) - squared.mean(1)[:, None] + squared.mean()
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    points: Array = vectors[:, :2] * np.sqrt(values[:2])
    points *= hops.max() / np.ptp(points, axis=0).max()
    points += np.random.default_rng(0).normal(0, 0.1, (size, 2))  # Parts nodes that are stacked.
    if size > _MOST_RELAXED:
        return points

    weights = 1 / np.maximum(squared, 1) - np.eye(size)
    for _ in range(_ROUNDS):
        pull = weights * hops / _lengths(points)
        moved = (weights - pull) @ points + pull.sum(1)[:, None] * points
        points = (points + moved / weights.sum(1)[:, None]) / 2
    return points


def _hop_counts(source: int, part: list[int], neighbors: list[list[int]]) -> list[int]:
    found, queue = {source: 0}, [source]
    for node in queue:
        for neighbor in neighbors[node]:
            if neighbor not in found:
                found[neighbor] = found[node] + 1
                queue.append(neighbor)
    return [found[node] for node in part]
