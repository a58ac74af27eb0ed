"""What the nodes have said, as one NetJSON NetworkGraph."""

from collections.abc import Iterator

from dsdvd.client.control import Json
from dsdvd.ctl.map.splits import splits
from dsdvd.protocol.messages import HOP_COST


def network_graph(
    nodes: list[Json], missing: list[Json], routes: list[Json], status: Json, now: float
) -> Json:
    """`nodes` starts with this one. `now` is Unix time."""
    ids = {address: node["address"] for node in nodes for address in node["addresses"]}
    heard: dict[tuple[str, str], Json] = {}  # By who says so, and of whom. The cheapest counts.
    for node in nodes:
        for link in node["links"]:
            if (other := ids.get(link["neighbor"])) and other != node["address"]:
                heard.setdefault((node["address"], other), link)
    links: dict[frozenset[str], Json] = {}
    for (source, target), link in heard.items():
        links.setdefault(frozenset((source, target)), _link(source, target, link, heard))
    for link in _inferred(nodes, ids, routes):
        links.setdefault(frozenset((link["source"], link["target"])), link)
    graph = {
        "type": "NetworkGraph",
        "protocol": "DSDV",
        "version": status["release"],
        "metric": status["metric"],
        "router_id": nodes[0]["address"],
        "nodes": list(map(_node, nodes)),
        "links": list(links.values()),
        "time": round(now, 3),
        "missing": [node for node in missing if node["address"] not in ids],
    }
    critical = {node for node, split in splits(graph).items() if split.cut_off}
    for node in graph["nodes"]:
        node["properties"]["critical"] = node["id"] in critical
    return graph


def _node(node: Json) -> Json:
    copied = ("outcome", "release", "gateway", "offers", "hops", "round_trip")
    return {
        "id": node["address"],
        **({"label": node["name"]} if node["name"] else {}),
        "local_addresses": node["addresses"][1:],
        "properties": {"answered": node["outcome"] == "answered"} | {k: node[k] for k in copied},
    }


def _link(source: str, target: str, link: Json, heard: dict[tuple[str, str], Json]) -> Json:
    def loss(*shares: float | None) -> float | None:
        return next((round(1 - share, 2) for share in shares if share is not None), None)

    back = heard.get((target, source), {})
    return {
        "source": source,
        "target": target,
        "cost": max(link["cost"], back.get("cost", 0)),
        "properties": {  # The receiver's own count is fresher than what it has told the sender.
            "loss_forward": loss(back.get("rx_quality"), link["tx_quality"]),
            "loss_back": loss(link["rx_quality"], back.get("tx_quality")),
            "few_samples": _few_samples([link, back] if back else [link]),
            "base_cost": max(link["base_cost"], back.get("base_cost", 0)),
            "inferred": False,
        },
    }


def _few_samples(ends: list[Json]) -> bool | None:
    """Either end's doubt is the link's. None if an end that gave figures does not say."""
    said = [end.get("few_samples") for end in ends]
    return True if any(said) else None if None in said else False


def _inferred(nodes: list[Json], ids: dict[str, str], routes: list[Json]) -> Iterator[Json]:
    """All that can be known of links whose ends did not list them: a route that crosses one costs
    that much more than its first hop.
    """
    listed = {n["address"] for n in nodes if n["outcome"] == "answered" and not n["cut_short"]}
    first_costs = {ids.get(link["neighbor"]): link["cost"] for link in nodes[0]["links"][::-1]}
    # In IPv6, a next hop is none of its node's addresses.
    direct = {
        r["next_hop"]: ids[r["destination"]]
        for r in routes
        if r["hops"] == 1 and r["destination"] in ids
    }
    for route in routes:
        source = ids.get(route["next_hop"]) or direct.get(route["next_hop"])
        target = ids.get(route["destination"])
        crosses = route["hops"] == 2 and target not in (None, source) and source in first_costs
        if crosses and source and listed.isdisjoint((source, target)):
            unknown = dict.fromkeys(("loss_forward", "loss_back", "few_samples"))
            yield {
                "source": source,
                "target": target,
                "cost": round(max(route["cost"] - first_costs[source], 1 / HOP_COST), 3),
                "properties": {**unknown, "base_cost": 1.0, "inferred": True},
            }
