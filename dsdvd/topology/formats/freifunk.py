"""Freifunk's maps: meshviewer.json, and the older graph.json."""

import math
from typing import Any

from dsdvd.topology.formats.draft import Draft, Node, better_link
from dsdvd.topology.formats.values import (
    as_float,
    fields_of,
    label_of,
    list_at,
    name_of,
    number_of,
    show,
)
from dsdvd.topology.model import Link, Point, TopologyError

_METRES_PER_DEGREE = 111_195
_QUALITIES = ("source_tq", "target_tq")


def is_meshviewer(document: dict[str, Any]) -> bool:
    return isinstance(nodes := document.get("nodes"), list) and any(
        isinstance(node, dict) and "node_id" in node and "id" not in node for node in nodes
    )


def read_meshviewer(document: dict[str, Any]) -> Draft:
    draft = Draft(export=True)
    offline: set[str] = set()

    def read_node(entry: Any, place: str) -> None:
        fields = fields_of(entry, place)
        name = name_of(fields.get("node_id", fields.get("id")), f"{place}.node_id")
        if fields.get("is_online") is False:
            offline.add(name)
            return
        label, point = label_of(fields.get("hostname")), _degrees(fields.get("location"))
        draft.add_node(name, Node(label, point, fields.get("is_gateway") is True), place)

    def read_link(entry: Any, place: str) -> None:
        fields = fields_of(entry, place)
        ends = [name_of(fields.get(key), f"{place}.{key}") for key in ("source", "target")]
        if offline.isdisjoint(ends):
            a, b = draft.ends(ends[0], ends[1], place)
            draft.add_link(Link(a, b, *_losses(draft, fields, place)), better_link)

    draft.read("nodes", list_at(document, "nodes"), read_node)
    draft.closed = True
    offline -= draft.nodes.keys()
    if offline:
        draft.remarks.append(f"nodes left out because they are offline: {len(offline)}")
    draft.read("links", list_at(document, "links"), read_link)
    _project(draft.nodes)
    return draft


def read_batadv(graph: dict[str, Any]) -> Draft:
    """Links name nodes by their place in the list, and `tq` is 1 over the share that arrives."""
    draft = Draft(export=True)
    names: dict[str, str] = {}

    def read_node(entry: Any, place: str) -> None:
        fields = fields_of(entry, place)
        name = names[place] = name_of(fields.get("node_id") or fields.get("id"), f"{place}.id")
        if name not in draft.nodes:  # A node may be listed once for each of its interfaces.
            draft.add_node(name, Node(), place)

    def read_link(entry: Any, place: str) -> None:
        fields = fields_of(entry, place)
        ends = [f"nodes[{show(fields.get(key))}]" for key in ("source", "target")]
        for end in ends:
            if end not in names:
                raise TopologyError(f"{place}: there is no {end}")
        a, b = draft.ends(names[ends[0]], names[ends[1]], place)
        loss = 1 - 1 / number_of(fields.get("tq", 1), f"{place}.tq", 1, 1000)
        draft.add_link(Link(a, b, loss, loss), better_link)

    draft.read("nodes", list_at(graph, "nodes"), read_node)
    draft.closed = True
    draft.read("links", list_at(graph, "links"), read_link)
    return draft


def _losses(draft: Draft, fields: dict[str, Any], place: str) -> tuple[float, float]:
    """batman-adv measures a quality only over a link that works both ways.

    So a 0 beside a real figure means that one end did not report, not that the link is one-way.
    """
    given = {key: fields[key] for key in _QUALITIES if fields.get(key) is not None}
    usable = [quality for value in given.values() if 0 < (quality := as_float(value)) <= 1]
    for key, value in given.items():
        if not 0 < as_float(value) <= 1:
            fault = f"{place}.{key}: {show(value)} is not a quality above 0 and up to 1"
            if not usable:
                raise TopologyError(fault)
            draft.note(f"{fault}; the other end's is used")
    return (1 - usable[0], 1 - usable[-1]) if usable else (0.0, 0.0)


def _degrees(location: Any) -> Point | None:
    if not isinstance(location, dict):
        return None
    east, north = as_float(location.get("longitude")), as_float(location.get("latitude"))
    return (east, north) if abs(east) <= 180 and abs(north) <= 90 and (east or north) else None


def _project(nodes: dict[str, Node]) -> None:
    """From degrees to metres east and north of the first node that has a place."""
    located = [(name, node.point) for name, node in nodes.items() if node.point]
    for name, (east, north) in located:
        first_east, first_north = located[0][1]
        x = (east - first_east) * math.cos(math.radians(first_north)) * _METRES_PER_DEGREE
        nodes[name] = nodes[name]._replace(point=(x, (north - first_north) * _METRES_PER_DEGREE))
