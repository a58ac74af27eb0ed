"""NetJSON graphs: the map from `dsdvctl map --json`, and those of other routing daemons."""

from contextlib import suppress
from typing import Any

from dsdvd.topology.formats import olsr, plain
from dsdvd.topology.formats.draft import Draft, better_link
from dsdvd.topology.formats.values import fields_of, label_of, list_at, number_of
from dsdvd.topology.model import Link, TopologyError

_LOSSES = ("loss_forward", "loss_back")
_NETWORKS = ("lan", "attached")  # OLSRv2 lists what a router offers as nodes of these types.


def is_graph(document: dict[str, Any]) -> bool:
    return label_of(document.get("type")).lower() == "networkgraph" or _protocol(document) == "dsdv"


def read_collection(document: dict[str, Any]) -> Draft:
    """OLSRv2 gives a graph for each address family, so the graphs are not joined."""
    graphs = [
        item
        for item in list_at(document, "collection")
        if isinstance(item, dict) and is_graph(item) and "links" in item
    ]
    if not graphs:
        raise TopologyError("the collection holds no NetworkGraph")
    graph = max(graphs, key=lambda graph: len(list_at(graph, "links")))
    draft = _read_export(graph)
    if len(graphs) > 1:
        draft.remarks.append(f"of its {len(graphs)} graphs, the one with most links is used")
    return draft


def read_graph(document: dict[str, Any]) -> Draft:
    if _protocol(document) != "dsdv":
        # A graph that is valid as a plain list must keep the meaning that it has as one.
        with suppress(TopologyError):
            draft = plain.read(document)
            draft.finish()
            return draft
    return _read_export(document)


def _protocol(document: dict[str, Any]) -> str:
    return label_of(document.get("protocol")).lower()


def _read_export(document: dict[str, Any]) -> Draft:
    draft, protocol = Draft(export=True), _protocol(document)
    networks: set[str] = set()

    def read_node(entry: Any, place: str) -> None:
        fields = fields_of(entry, place) if isinstance(entry, dict) else {}
        if protocol == "olsrv2" and fields.get("type") in _NETWORKS:
            networks.add(label_of(fields.get("id")))
        else:
            plain.read_node(draft, entry, place)

    def read_link(entry: Any, place: str) -> None:
        fields = fields_of(entry, place) if isinstance(entry, dict) else {}
        if networks and any(label_of(fields.get(end)) in networks for end in ("source", "target")):
            return
        if protocol in ("olsr", "olsrv1"):
            olsr.check_cost(fields.get("cost"), f"{place}.cost")
        if protocol == "dsdv" and not fields.keys().isdisjoint(("base_cost", *_LOSSES)):
            _read_measured_link(draft, entry, place)
        else:
            plain.read_link(draft, entry, place)

    draft.read("nodes", list_at(document, "nodes"), read_node)
    draft.closed = bool(draft.nodes)
    draft.read("links", list_at(document, "links"), read_link)
    if protocol == "dsdv":
        draft.home = label_of(document.get("router_id"))
        if document.get("metric") == "hops":
            draft.remarks.append("this mesh counts hops; to simulate that, use --set metric=hops")
    return draft


def _read_measured_link(draft: Draft, entry: Any, place: str) -> None:
    """`cost` has the loss priced in, and the simulated routers would add it a second time."""
    fields = fields_of(entry, place)
    losses = [number_of(fields[k], f"{place}.{k}") for k in _LOSSES if fields.get(k) is not None]
    losses = losses or [0.0]  # One that is known stands in for one that is not.
    base = fields.get("base_cost")
    cost = 1.0 if base is None else number_of(base, f"{place}.base_cost", 1e-6, 1e12)
    a, b = plain.read_ends(draft, entry, place)
    draft.add_link(Link(a, b, losses[0], losses[-1], cost), better_link)
