"""Lists of nodes and links, as people type them. NetJSON has the same shape."""

from collections.abc import Sequence
from difflib import get_close_matches
from functools import partial
from typing import Any

from dsdvd.topology.formats.draft import Draft, Node, worse_figures
from dsdvd.topology.formats.values import (
    fields_of,
    is_set,
    label_of,
    list_at,
    name_of,
    number_of,
    show,
)
from dsdvd.topology.model import Link, Pair, TopologyError

_ROW = "[a, b, loss a to b in percent, loss b to a in percent]"
_NODE_FIELDS = ("id", "label", "gateway", "x", "y")
_LINK_FIELDS = ("source", "target", "cost", "loss", "source_tq", "target_tq")
_MEANT = {"name": "label", "hostname": "label", "gw": "gateway", "weight": "cost"}
_MOST_SLIPS = 100  # Comparing is slow, and a file may have a million fields.


def read(document: dict[str, Any]) -> Draft:
    draft = Draft(export=False)
    draft.read("nodes", list_at(document, "nodes"), partial(read_node, draft))
    draft.closed = bool(draft.nodes)
    draft.read("links", list_at(document, "links"), partial(read_link, draft))
    if "gateways" in document:
        draft.remarks.append('"gateways" is ignored; give each such node "gateway": true')
    return draft


def read_node(draft: Draft, entry: Any, place: str) -> None:
    fields = fields_of(entry, place) if isinstance(entry, dict) else {"id": entry}
    name, point = name_of(fields.get("id"), f"{place}.id"), None
    if fields.get("x") is not None and fields.get("y") is not None:
        x, y = (number_of(fields[axis], f"{place}.{axis}", -1e9, 1e9) for axis in "xy")
        point = x, y
    gateway = is_set(fields.get("gateway"))
    _note_slips(draft, fields, _NODE_FIELDS, place)
    node = Node(label_of(fields.get("label")), point, gateway)
    draft.add_node(name, node, f"{place}.id")


def read_ends(draft: Draft, entry: Any, place: str) -> Pair:
    if isinstance(entry, dict):
        a, b = (name_of(entry.get(key), f"{place}.{key}") for key in ("source", "target"))
    elif isinstance(entry, list) and len(entry) in (2, 4):
        a, b = (name_of(entry[column], f"{place}[{column}]") for column in (0, 1))
    else:
        raise TopologyError(
            f'{place}: expected an object with "source" and "target", or {_ROW}, not {show(entry)}'
        )
    return draft.ends(a, b, place)


def read_link(draft: Draft, entry: Any, place: str) -> None:
    a, b = read_ends(draft, entry, place)
    if isinstance(entry, list):
        losses = (number_of(entry[i], f"{place}[{i}]", 0, 100) / 100 for i in range(2, len(entry)))
        draft.add_link(Link(a, b, *losses), worse_figures)
        return
    fields = fields_of(entry, place)
    _note_slips(draft, fields, _LINK_FIELDS, place)

    def field(key: str, default: float, low: float = 0, high: float = 1) -> float:
        value = fields.get(key)
        return default if value is None else number_of(value, f"{place}.{key}", low, high)

    loss = field("loss", 0.0)
    forward = 1 - field("source_tq", 1) if "source_tq" in fields else loss
    back = 1 - field("target_tq", 1) if "target_tq" in fields else loss
    draft.add_link(Link(a, b, forward, back, field("cost", 1.0, 1e-6, 1e12)), worse_figures)


def _note_slips(draft: Draft, fields: dict[str, Any], known: Sequence[str], place: str) -> None:
    """Other fields are ignored, but one that was typed for a known one gets a note, once."""
    for key in () if draft.export else fields:
        if key in known or key in draft.strange_fields or len(draft.strange_fields) == _MOST_SLIPS:
            continue
        draft.strange_fields.add(key)
        typed = key[:64].lower()
        for meant in get_close_matches(_MEANT.get(typed, typed), known, 1, cutoff=0.8):
            if meant not in fields:
                draft.note(f"{place}: {show(key)} is ignored; did you mean {show(meant)}?")
