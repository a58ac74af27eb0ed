"""Collects a file's nodes and links, and decides what becomes of an odd row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dsdvd.topology.formats.values import LimitError, show
from dsdvd.topology.model import (
    MAX_COST,
    MAX_LINKS,
    MAX_NODES,
    Link,
    Pair,
    Point,
    Topology,
    TopologyError,
)

MOST_NOTES = 5


class Node(NamedTuple):
    label: str = ""
    point: Point | None = None
    gateway: bool = False


def worse_figures(first: Link, second: Link) -> Link:
    """For one link that is listed from each end."""
    forward, back = second.loss_ab, second.loss_ba
    if second.a != first.a:
        forward, back = back, forward
    losses = max(first.loss_ab, forward), max(first.loss_ba, back)
    return Link(first.a, first.b, *losses, max(first.cost, second.cost))


def better_link(first: Link, second: Link) -> Link:
    """For two links between the same nodes, such as a radio and a cable."""
    return max(first, second, key=lambda k: (1 - k.loss_ab) * (1 - k.loss_ba) / k.cost)


class Draft:
    """An odd row is an error in a file that someone typed, and a note in a program's export."""

    def __init__(self, *, export: bool) -> None:
        self.export = export
        self.nodes: dict[str, Node] = {}
        self.closed = False  # The file lists its nodes, so a link cannot add one.
        self.home: str | None = None
        self.remarks: list[str] = []  # About the file as a whole.
        self.strange_fields: set[str] = set()
        self._indexes: dict[str, int] = {}
        self._links: dict[Pair, Link] = {}
        self._odd: list[str] = []
        self._odd_count = 0

    def read(self, key: str, rows: Sequence[Any], read_row: Callable[[Any, str], None]) -> None:
        if len(rows) > MAX_LINKS:
            raise LimitError(f"{key}: {len(rows)} rows are more than the limit of {MAX_LINKS}")
        for i, row in enumerate(rows):
            try:
                read_row(row, f"{key}[{i}]")
            except TopologyError as error:
                if isinstance(error, LimitError) or not self.export:
                    raise
                self.note(f"{error}; left out")

    def note(self, text: str) -> None:
        self._odd_count += 1
        if len(self._odd) < MOST_NOTES:
            self._odd.append(text)

    def notes(self) -> list[str]:
        more = self._odd_count - len(self._odd)
        return [*self.remarks, *self._odd, *([f"and {more} more like these"] if more else [])]

    def add_node(self, name: str, node: Node, place: str) -> None:
        if name in self.nodes:
            raise TopologyError(f"{place}: {show(name)} is listed twice")
        if len(self.nodes) == MAX_NODES:
            raise LimitError(f"more nodes than the limit of {MAX_NODES}")
        self._indexes[name] = len(self.nodes)
        self.nodes[name] = node

    def ends(self, a: str, b: str, place: str) -> Pair:
        if a == b:
            raise TopologyError(f"{place}: joins node {show(a)} to itself")
        for name in (a, b):
            if name not in self.nodes:
                if self.closed:
                    raise TopologyError(f'{place}: node {show(name)} is not in "nodes"')
                self.add_node(name, Node(), place)
        return self._indexes[a], self._indexes[b]

    def add_link(self, link: Link, merge: Callable[[Link, Link], Link]) -> None:
        known = self._links.get(link.pair)
        self._links[link.pair] = link if known is None else merge(known, link)

    def finish(self) -> Topology:
        if not self.nodes:
            cause = "".join(f" ({note})" for note in self.notes()[:1])
            raise TopologyError(f"a topology needs 1 to {MAX_NODES} nodes, not 0{cause}")
        names, links = list(self.nodes), self._in_hops()
        if not self.closed:
            names.sort(key=_name_order)
            moved = {self._indexes[name]: index for index, name in enumerate(names)}
            links = [Link(moved[k.a], moved[k.b], k.loss_ab, k.loss_ba, k.cost) for k in links]
        nodes = [self.nodes[name] for name in names]
        points = [node.point for node in nodes if node.point]
        return Topology(
            names,
            links,
            points if len(points) == len(names) else None,
            [node.label for node in nodes] if any(node.label for node in nodes) else (),
            frozenset(index for index, node in enumerate(nodes) if node.gateway),
            names.index(self.home) if self.home in self.nodes else None,
        )

    def _in_hops(self) -> list[Link]:
        """Costs in another unit are scaled so that the cheapest link is one hop."""
        links, names = list(self._links.values()), list(self.nodes)
        if all(1 <= link.cost <= MAX_COST for link in links):
            return links
        unit = min(link.cost for link in links)
        for link in links:
            if link.cost / unit > MAX_COST:
                fault = (
                    f"the link from {show(names[link.a])} to {show(names[link.b])} costs "
                    f"{link.cost:g}, over {MAX_COST} times the cheapest link"
                )
                if not self.export:
                    raise TopologyError(f"{fault}; lower it or leave it out")
                self.note(f"{fault}; taken as {MAX_COST} hops")
        return [replace(link, cost=min(link.cost / unit, MAX_COST)) for link in links]


def _name_order(name: str) -> tuple[bool, int, str]:
    """Numbers first and in numeric order, so that nodes 0 to n-1 keep their index."""
    numeric = name.isdecimal()
    return not numeric, len(name) if numeric else 0, name
