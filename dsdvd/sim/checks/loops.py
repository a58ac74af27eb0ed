"""Looks for forwarding loops after every route change.

A new loop must pass through the node that changed, so one walk from there finds it. The walk
follows longest matches and ignores the state of the links: a loop over a cut link still counts.

Two kinds of loop are outside the guarantee, and are excused for as long as their cause lasts:

- Every node forwards by one prefix that several nodes have offered, and some node on the loop
  has yet to hear the current routes of its next hop.
- The loop turns to a shorter prefix only at nodes that have restarted, while the node before
  still relies on what their earlier run offered.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from dsdvd.protocol.addresses import Prefix, format_destination, length_of
from dsdvd.sim.world.clock import Clock
from dsdvd.sim.world.forwarding import Tables


@dataclass(slots=True)
class Loop:
    target: Prefix
    nodes: tuple[int, ...]  # In forwarding order, lowest first.
    prefixes: tuple[Prefix, ...]  # The route that each of them uses.
    formed_at: float
    excused: bool
    ended_at: float | None = None

    def __str__(self) -> str:
        steps = " -> ".join(
            f"{node}" if prefix == self.target else f"{node} (by {format_destination(prefix)})"
            for node, prefix in zip(self.nodes, self.prefixes, strict=True)
        )
        target = format_destination(self.target)
        return f"loop for {target} at {self.formed_at:.3f} s: {steps} -> {self.nodes[0]}"


class Witness(Protocol):
    """What the checker asks a node about its next hop for a prefix."""

    def has_heard(self, neighbor: int, prefix: Prefix) -> bool:
        """Whether the neighbour's current routes have reached this node."""

    def relies_on_earlier_run(self, neighbor: int, prefix: Prefix) -> bool:
        """Whether this node's route rests on an offer from before the neighbour's restart."""


class LoopChecker:
    def __init__(self, tables: Tables, clock: Clock, nodes: Sequence[Witness]) -> None:
        self.tables = tables
        self.clock = clock
        self.nodes = nodes
        self.seen: list[Loop] = []
        self.open: dict[Prefix, list[Loop]] = {}

    @property
    def loops(self) -> list[Loop]:
        return [loop for loop in self.seen if not loop.excused]

    def check(self, node: int, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            for target in self.tables.covered[prefix]:
                if target in self.open or self._cycle(node, target):
                    self._update(node, target)

    def review(self) -> None:
        """Withdraws the excuses that have run out."""
        for loops in self.open.values():
            for loop in loops:
                loop.excused = loop.excused and self._excused(loop.nodes, loop.prefixes)

    def _excused(self, nodes: tuple[int, ...], prefixes: tuple[Prefix, ...]) -> bool:
        steps = [(self.nodes[nodes[i - 1]], nodes[i], prefixes[i - 1]) for i in range(len(nodes))]
        if len(set(prefixes)) == 1:
            several = len(self.tables.origins.get(prefixes[0], ())) > 1
            return several and not all(node.has_heard(hop, prefix) for node, hop, prefix in steps)
        return all(
            node.relies_on_earlier_run(hop, prefix)
            for (node, hop, prefix), next_prefix in zip(steps, prefixes, strict=True)
            if length_of(next_prefix) < length_of(prefix)
        )

    def _cycle(self, start: int, target: Prefix) -> list[int]:
        next_hop = self.tables.next_hop
        path = [start]
        node = next_hop(start, target)
        # The bound ends a walk that runs into some other loop.
        for _ in self.tables.routes:
            if node < 0:
                break
            if node == start:
                return path
            path.append(node)
            node = next_hop(node, target)
        return []

    def _update(self, node: int, target: Prefix) -> None:
        cycle = self._cycle(node, target)
        lowest = cycle.index(min(cycle)) if cycle else 0
        nodes = tuple(cycle[lowest:] + cycle[:lowest])
        prefixes = tuple(self.tables.matched(member, target) for member in nodes)

        loops = []
        for loop in self.open.pop(target, ()):
            if node not in loop.nodes or (loop.nodes, loop.prefixes) == (nodes, prefixes):
                loops.append(loop)
            else:
                loop.ended_at = self.clock.now
        # A loop that does not involve the target's own route belongs to a shorter prefix.
        if target in prefixes and not any(node in loop.nodes for loop in loops):
            excused = self._excused(nodes, prefixes)
            loops.append(Loop(target, nodes, prefixes, self.clock.now, excused))
            self.seen.append(loops[-1])
        if loops:
            self.open[target] = loops
