"""Reads a topology from JSON: NetJSON NetworkGraph, source/target links, or rows of numbers."""

import json
import math
import os
from dataclasses import replace
from typing import Any

from dsdvd.topology.model import MAX_COST, MAX_NODES, Link, Pair, Point, Topology, TopologyError

MAX_FILE_BYTES = 32 << 20
_ROW = "[a, b, loss a to b in percent, loss b to a in percent]"


def load_topology(path: str | os.PathLike[str]) -> Topology:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        return parse_topology(data)
    except OSError as error:
        raise TopologyError(f"{path}: {error.strerror}") from None
    except TopologyError as error:
        raise TopologyError(f"{path}: {error}") from None


def parse_topology(data: bytes) -> Topology:
    document = _decode(data)
    if isinstance(document, list):
        document = {"links": document}
    if not isinstance(document, dict) or not isinstance(document.get("links"), list):
        raise TopologyError('expected a list of links, or an object with a "links" list')
    if not isinstance(document.get("nodes", []), list):
        raise TopologyError(f"nodes: expected a list, not {_show(document['nodes'])}")

    declared = _read_nodes(document.get("nodes", []))
    ends = [_read_ends(entry, f"links[{i}]") for i, entry in enumerate(document["links"])]
    names = list(declared) or sorted({name for pair in ends for name in pair}, key=_name_order)
    if not 1 <= len(names) <= MAX_NODES:
        raise TopologyError(f"a topology needs 1 to {MAX_NODES} nodes, not {len(names)}")

    indexes = {name: index for index, name in enumerate(names)}
    links: dict[Pair, Link] = {}
    for i, (entry, pair) in enumerate(zip(document["links"], ends, strict=True)):
        for name in pair:
            if name not in indexes:
                raise TopologyError(f'links[{i}]: node {_show(name)} is not in "nodes"')
        link = _read_link(entry, indexes[pair[0]], indexes[pair[1]], f"links[{i}]")
        links[link.pair] = _merge(links.get(link.pair, link), link)
    points = [point for point in declared.values() if point]
    return Topology(names, _in_hops(links, names), points if len(points) == len(names) else None)


def _decode(data: bytes) -> Any:
    if len(data) > MAX_FILE_BYTES:
        raise TopologyError(f"larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    try:
        return json.loads(data)  # Detects UTF-8, -16 and -32, with or without a byte-order mark.
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise TopologyError(f"{place}: not valid JSON: {error.msg}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TopologyError(f"line {line}: not valid UTF-8; save the file as UTF-8") from None
    except (RecursionError, ValueError):
        raise TopologyError("the JSON is nested too deeply, or has an enormous number") from None


def _read_nodes(entries: list[Any]) -> dict[str, Point | None]:
    nodes: dict[str, Point | None] = {}
    for i, entry in enumerate(entries):
        fields = _fields(entry) if isinstance(entry, dict) else {"id": entry}
        name = _name(fields.get("id"), f"nodes[{i}].id")
        if name in nodes:
            raise TopologyError(f"nodes[{i}].id: {_show(name)} is listed twice")
        nodes[name] = None
        if fields.get("x") is not None and fields.get("y") is not None:
            x, y = (_number(fields[axis], f"nodes[{i}].{axis}", -1e9, 1e9) for axis in "xy")
            nodes[name] = x, y
    return nodes


def _read_ends(entry: Any, place: str) -> tuple[str, str]:
    if isinstance(entry, dict):
        a, b = (_name(entry.get(key), f"{place}.{key}") for key in ("source", "target"))
    elif isinstance(entry, list) and len(entry) in (2, 4):
        a, b = (_name(entry[column], f"{place}[{column}]") for column in (0, 1))
    else:
        raise TopologyError(
            f'{place}: expected an object with "source" and "target", or {_ROW}, not {_show(entry)}'
        )
    if a == b:
        raise TopologyError(f"{place}: joins node {_show(a)} to itself")
    return a, b


def _read_link(entry: Any, a: int, b: int, place: str) -> Link:
    if isinstance(entry, list):
        losses = (_number(entry[i], f"{place}[{i}]", 0, 100) / 100 for i in range(2, len(entry)))
        return Link(a, b, *losses)
    fields = _fields(entry)

    def field(key: str, default: float, low: float = 0, high: float = 1) -> float:
        value = fields.get(key)
        return default if value is None else _number(value, f"{place}.{key}", low, high)

    loss = field("loss", 0.0)
    return Link(
        a,
        b,
        1 - field("source_tq", 1) if "source_tq" in fields else loss,
        1 - field("target_tq", 1) if "target_tq" in fields else loss,
        field("cost", 1.0, 1e-6, 1e12),
    )


def _merge(first: Link, second: Link) -> Link:
    """Exports often list a link once from each end: keep the worse of each figure."""
    forward, back = second.loss_ab, second.loss_ba
    if second.a != first.a:
        forward, back = back, forward
    losses = max(first.loss_ab, forward), max(first.loss_ba, back)
    return Link(first.a, first.b, *losses, max(first.cost, second.cost))


def _in_hops(links: dict[Pair, Link], names: list[str]) -> list[Link]:
    """Costs in another unit are scaled so that the cheapest link is one hop."""
    costs = [link.cost for link in links.values()]
    if all(1 <= cost <= MAX_COST for cost in costs):
        return list(links.values())
    unit = min(costs)
    for link in links.values():
        if link.cost / unit > MAX_COST:
            raise TopologyError(
                f"the link from {_show(names[link.a])} to {_show(names[link.b])} costs "
                f"{link.cost:g}, over {MAX_COST} times the cheapest link; lower it or leave it out"
            )
    return [replace(link, cost=link.cost / unit) for link in links.values()]


def _fields(entry: dict[str, Any]) -> dict[str, Any]:
    """NetJSON keeps anything beyond its own members under "properties"."""
    properties = entry.get("properties")
    return properties | entry if isinstance(properties, dict) else entry


def _name(value: Any, place: str) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    name = str(value).strip() if type(value) in (str, int) else ""
    if not name or not name.isprintable():
        raise TopologyError(f"{place}: expected a node's name or number, not {_show(value)}")
    return name


def _name_order(name: str) -> tuple[bool, int, str]:
    """Numbers first and in numeric order, so that nodes 0 to n-1 keep their index."""
    numeric = name.isdecimal()
    return not numeric, len(name) if numeric else 0, name


def _number(value: Any, place: str, low: float, high: float) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not low <= number <= high:
        raise TopologyError(
            f"{place}: expected a number from {low:g} to {high:g}, not {_show(value)}"
        )
    return number


def _show(value: Any) -> str:
    text = "nothing" if value is None else json.dumps(value)
    return text if len(text) <= 60 else text[:57] + "..."
