"""Nodes and the radio links between them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

Point: TypeAlias = tuple[float, float]
Pair: TypeAlias = tuple[int, int]

MAX_NODES = 10_000
MAX_LINKS = 200_000
MAX_COST = 255
UNICAST_TRIES = 4  # Stands in for 802.11 retries, which broadcasts do not get.


class TopologyError(ValueError):
    """A topology cannot be made or read; the message names the place and the cause."""


@dataclass(frozen=True, slots=True)
class Link:
    """Joins two node indexes. Losses are for broadcasts, 0 to 1; `cost` is in hops."""

    a: int
    b: int
    loss_ab: float = 0.0
    loss_ba: float = 0.0
    cost: float = 1.0

    @property
    def pair(self) -> Pair:
        return pair_of(self.a, self.b)


@dataclass(frozen=True, slots=True)
class Topology:
    """`names` are unique ids. `labels` are for people, and may be missing, empty or alike."""

    names: Sequence[str]
    links: Sequence[Link]
    positions: Sequence[Point] | None = None
    labels: Sequence[str] = ()
    gateways: frozenset[int] = frozenset()
    home: int | None = None  # The node on which the map was made.

    @property
    def size(self) -> int:
        return len(self.names)


def pair_of(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)


def unicast_loss(broadcast_loss: float) -> float:
    return broadcast_loss**UNICAST_TRIES


def components(size: int, pairs: Iterable[Pair]) -> list[int]:
    """For each node, the lowest index among the nodes that it is connected to."""
    parents = list(range(size))

    def root(node: int) -> int:
        while parents[node] != node:
            parents[node] = parents[parents[node]]
            node = parents[node]
        return node

    for a, b in pairs:
        low, high = pair_of(root(a), root(b))
        parents[high] = low
    return [root(node) for node in range(size)]
