"""The nodes whose loss would split a mesh."""

from collections.abc import Iterator

from dsdvd.client.control import Json


def splits(graph: Json) -> dict[str, list[str]]:
    """For each such node, those it would cut off from the largest remaining part, in graph order.

    Of equal parts, the one with this node remains. Nodes that are apart already do not count.
    """
    around: dict[str, list[str]] = {node["id"]: [] for node in graph["nodes"]}
    for link in graph["links"]:
        if link["source"] in around and link["target"] in around:
            around[link["source"]].append(link["target"])
            around[link["target"]].append(link["source"])
    place = {node: at for at, node in enumerate(around)}

    def rank(part: list[str]) -> tuple[int, bool, int]:
        return len(part), graph["router_id"] in part, -min(map(place.__getitem__, part))

    found: dict[str, list[str]] = {}
    seen: set[str] = set()
    for root in around:
        if root in seen:
            continue
        order, hanging = _search(around, root)
        seen.update(order)
        for node, parts in hanging.items():
            below = {node}.union(*parts)
            if rest := [other for other in order if other not in below]:
                parts.append(rest)
            parts.remove(max(parts, key=rank))
            if parts:
                found[node] = sorted((one for part in parts for one in part), key=place.__getitem__)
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
