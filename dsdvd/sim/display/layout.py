"""Positions for drawing a topology that came without any."""

import numpy as np

from dsdvd.topology.model import Point, Topology

_ROUNDS = 150


def lay_out(topology: Topology) -> list[Point]:
    """Makes distance on the page follow distance in hops, by stress majorisation."""
    size = topology.size
    hops = _hop_counts(topology)
    # Classical scaling gives a start without tangles; the noise parts nodes that it stacks.
    squared = hops**2
    centred = squared - squared.mean(0) - squared.mean(1)[:, None] + squared.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    points = np.random.default_rng(0).normal(0, 0.1, (size, 2))
    points[:, : min(size, 2)] += (vectors * np.sqrt(np.abs(values)))[:, ::-1][:, :2]

    weights = 1 / np.maximum(squared, 1) - np.eye(size)
    for _ in range(_ROUNDS if size > 1 else 0):
        offsets = points[:, None] - points
        lengths = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        wanted = points + offsets * (hops / lengths)[..., None]
        moved = (wanted * weights[..., None]).sum(1) / weights.sum(1)[:, None]
        points = (points + moved) / 2
    return [(float(x), float(y)) for x, y in points]


def _hop_counts(topology: Topology) -> "np.ndarray[tuple[int, ...], np.dtype[np.float64]]":
    neighbors: list[list[int]] = [[] for _ in range(topology.size)]
    for link in topology.links:
        neighbors[link.a].append(link.b)
        neighbors[link.b].append(link.a)
    hops = np.full((topology.size, topology.size), -1.0)
    for source in range(topology.size):
        found, queue = {source: 0}, [source]
        for node in queue:
            for neighbor in neighbors[node]:
                if neighbor not in found:
                    found[neighbor] = found[node] + 1
                    queue.append(neighbor)
        hops[source, list(found)] = list(found.values())
    hops[hops < 0] = hops.max() + 2
    return hops
