"""The nodes whose loss would split a mesh, or take its Internet."""

from collections.abc import Iterator
from typing import NamedTuple

from dsdvd.client.control import Json


class Split(NamedTuple):
    """What the loss of one node does to the others, each in graph order."""

    cut_off: list[str]  # From this node; or if that is the lost one or apart, from most others.
    offline: list[str]  # They have a path to a gateway now, and would have none.
    from_here: bool


def splits(graph: Json) -> dict[str, Split]:
    """For each node whose loss does either. Nodes that are apart already do not count."""
    around: dict[str, list[str]] = {node["id"]: [] for node in graph["nodes"]}
    for link in graph["links"]:
        if link["source"] in around and link["target"] in around:
            around[link["source"]].append(link["target"])
            around[link["target"]].append(link["source"])
    place = {node: at for at, node in enumerate(around)}
    own = graph["router_id"]
    gateways = {node["id"] for node in graph["nodes"] if node["properties"].get("gateway")}

    def rank(part: list[str]) -> tuple[bool, int, int]:
        return own in part, len(part), -min(map(place.__getitem__, part))

    def joined(parts: list[list[str]]) -> list[str]:
        return sorted((one for part in parts for one in part), key=place.__getitem__)

    found: dict[str, Split] = {}
    seen: set[str] = set()
    for root in around:
        if root in seen:
            continue
        order, hanging = _search(around, root)
        seen.update(order)
        exits = gateways.intersection(order)
        for node in hanging.keys() | exits:
            parts = hanging.get(node, [])
            below = {node}.union(*parts)
            if rest := [other for other in order if other not in below]:
                parts.append(rest)
            offline = joined([part for part in parts if exits and exits.isdisjoint(part)])
            kept = max(parts, key=rank, default=[])
            cut_off = joined([part for part in parts if part is not kept])
            if cut_off or offline:
                found[node] = Split(cut_off, offline, own in kept)
    return {node: found[node] for node in around if node in found}


def _search(
    around: dict[str, list[str]], root: str
) -> tuple[list[str], dict[str, list[list[str]]]]:
    """Hopcroft and Tarjan's: the nodes depth first, and the subtrees that hang on one alone."""
    order = [root]
    number = {root: 0}
    low = {root: 0}
    hanging: dict[str, list[list[str]]] = {}
    stack: list[tuple[str, Iterator[str]]] = [(root, iter(around[root]))]
    while stack:
        node, untried = stack[-1]
        for other in untried:
            if other not in number:
                number[other] = low[other] = len(order)
                order.append(other)
                stack.append((other, iter(around[other])))
                break
            low[node] = min(low[node], number[other])
        else:
            stack.pop()
            if stack:
                parent = stack[-1][0]
                low[parent] = min(low[parent], low[node])
                if low[node] >= number[parent]:
                    hanging.setdefault(parent, []).append(order[number[node] :])
    return order, hanging
