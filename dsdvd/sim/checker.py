"""Looks for forwarding loops after every route change.

A new loop must pass through the node that changed, so one walk from there finds it. The walk
follows longest matches and ignores the state of the links: a loop over a cut link still counts.

One kind of loop is excused, for a while: every node on it forwards by the same prefix, and several
nodes have offered that prefix. The excuse ends when each node on the loop has heard the current
routes of its next hop.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from dsdvd.protocol.addresses import Prefix, format_destination
from dsdvd.sim.clock import Clock
from dsdvd.sim.forwarding import Tables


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


class LoopChecker:
    """`exchanged(node, next_hop, prefix)` says whether the node has heard that hop's routes."""

    def __init__(
        self, tables: Tables, clock: Clock, exchanged: Callable[[int, int, Prefix], bool]
    ) -> None:
        self.tables = tables
        self.clock = clock
        self.exchanged = exchanged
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
                steps = zip(loop.nodes, loop.nodes[1:] + loop.nodes[:1], strict=True)
                if loop.excused and all(self.exchanged(*step, loop.prefixes[0]) for step in steps):
                    loop.excused = False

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
            excused = len(set(prefixes)) == 1 and len(self.tables.origins.get(target, ())) > 1
            loops.append(Loop(target, nodes, prefixes, self.clock.now, excused))
            self.seen.append(loops[-1])
        if loops:
            self.open[target] = loops
