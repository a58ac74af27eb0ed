"""What the drawing and the page both say of a graph: its links' grades and its cheapest paths."""

import heapq
from typing import NamedTuple

from dsdvd.client.control import Json
from dsdvd.client.documents import address_order
from dsdvd.client.wording import percent
from dsdvd.ctl.map.splits import splits

# Percent of broadcasts that arrive. Under FAIR, a link is priced as if at the lowest bitrate.
GOOD, FAIR = 90, 75
_UNASKED = ("late", "unreachable")
_DEAR = 8  # What a link costs at about GOOD, for those whose loss is unknown.


def grade(quality: float | None) -> str:
    if quality is None:
        return "unknown"
    shown = round(quality * 100)
    return "good" if shown >= GOOD else "fair" if shown >= FAIR else "weak"


class Way(NamedTuple):
    """A link seen from one end. `out` and `back` are the shares of broadcasts that arrive."""

    start: str
    end: str
    out: float | None
    back: float | None
    cost: float
    inferred: bool
    few_samples: bool

    @property
    def quality(self) -> float | None:
        """That of the worse direction, since a frame must be acknowledged."""
        return min((share for share in (self.out, self.back) if share is not None), default=None)

    @property
    def percents(self) -> tuple[str, str]:
        return percent(self.out, self.few_samples), percent(self.back, self.few_samples)

    @property
    def grade(self) -> str:
        return grade(self.quality)


class Survey:
    """Nothing here depends on the order of the graph's nodes and links."""

    def __init__(self, graph: Json) -> None:
        self.own: str = graph["router_id"]
        nodes = sorted(graph["nodes"], key=lambda node: _order(node["id"]))
        self.nodes: dict[str, Json] = {node["id"]: node for node in nodes}
        self.place = {node: at for at, node in enumerate(self.nodes)}
        # Those whose own links are unknown: they did not answer, or were not asked.
        self.unheard = [node["id"] for node in nodes if not node["properties"]["answered"]]
        self.unasked = [n["id"] for n in nodes if n["properties"].get("outcome") in _UNASKED]
        self.silent = [node for node in self.unheard if node not in self.unasked]
        self.missing: list[Json] = sorted(graph["missing"], key=lambda node: node["lost_ago"])
        self.gateways = [node["id"] for node in nodes if node["properties"].get("gateway")]
        # Each node's links, cheapest first.
        self.ways = self._ways(graph["links"])
        self.links = [
            way
            for ways in self.ways.values()
            for way in ways
            if self.place[way.start] < self.place[way.end]
        ]
        # The last link of the cheapest path to each node; None where a tree starts.
        self.arrival: dict[str, Way | None] = {}
        self._grow(self.own)
        in_use = list(filter(None, self.arrival.values()))
        used = {frozenset(way[:2]) for way in in_use}
        self.weakest = _poor(in_use)
        self.avoided = _poor([way for way in self.links if frozenset(way[:2]) not in used])
        self.apart = [node for node in self.nodes if node not in self.arrival]
        for node in self.apart:
            self._grow(node)
        found = splits({**graph, "nodes": nodes})
        harm = {node: len({*split.cut_off, *split.offline}) for node, split in found.items()}
        self.splits = {node: found[node] for node in sorted(found, key=lambda node: -harm[node])}

    def name(self, node: str) -> str:
        return str(self.nodes[node].get("label") or node)

    def _ways(self, links: list[Json]) -> dict[str, list[Way]]:
        ways: dict[str, list[Way]] = {node: [] for node in self.nodes}
        for link in links:
            a, b, known = link["source"], link["target"], link["properties"]
            if a != b and a in ways and b in ways:
                losses = known["loss_forward"], known["loss_back"]
                out, back = (None if loss is None else 1 - loss for loss in losses)
                inferred, few = bool(known.get("inferred")), bool(known.get("few_samples"))
                ways[a].append(Way(a, b, out, back, link["cost"], inferred, few))
                ways[b].append(Way(b, a, back, out, link["cost"], inferred, few))
        for some in ways.values():
            some.sort(key=lambda way: (way.cost, self.place[way.end]))
        return ways

    def _grow(self, root: str) -> None:
        """Dijkstra's algorithm. Ties go to fewer hops, then to the lower address."""
        heap: list[tuple[float, int, int, str, Way | None]] = [(0.0, 0, 0, root, None)]
        while heap:
            cost, hops, _, node, last = heapq.heappop(heap)
            if node in self.arrival:
                continue
            self.arrival[node] = last
            for way in self.ways[node]:
                if way.end not in self.arrival:
                    entry = cost + way.cost, hops + 1, self.place[node], way.end, way
                    heapq.heappush(heap, entry)


def _poor(ways: list[Way]) -> list[Way]:
    """The weakest first."""
    lossy = [way for way in ways if way.grade in ("fair", "weak")]
    dear = [way for way in ways if way.quality is None and way.cost >= _DEAR]
    return sorted(lossy, key=lambda way: way.quality or 0) + sorted(dear, key=lambda w: -w.cost)


def _order(node: str) -> tuple[tuple[int, ...], str]:
    try:
        return address_order(node), node
    except ValueError:
        return (), node
