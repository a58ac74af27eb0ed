"""What the nodes have said, as one NetJSON NetworkGraph."""

from dsdvd.client.control import Json
from dsdvd.ctl.map.splits import splits


def network_graph(nodes: list[Json], routes: list[Json], status: Json) -> Json:
    """`nodes` starts with this one."""
    ids = {address: node["address"] for node in nodes for address in node["addresses"]}
    heard: dict[tuple[str, str], Json] = {}  # By who says so, and of whom. The cheapest counts.
    for node in nodes:
        for link in node["links"]:
            if (other := ids.get(link["neighbor"])) and other != node["address"]:
                heard.setdefault((node["address"], other), link)
    links: dict[frozenset[str], Json] = {}
    for (source, target), link in heard.items():
        links.setdefault(frozenset((source, target)), _link(source, target, link, heard))
    for route in routes:  # All that can be known of a link between two nodes that do not answer.
        ends = ids.get(route["next_hop"]), ids.get(route["destination"])
        if route["hops"] == 2 and ends[0] and ends[1] and ends[0] != ends[1]:
            links.setdefault(frozenset((ends[0], ends[1])), _inferred(ends[0], ends[1]))
    graph = {
        "type": "NetworkGraph",
        "protocol": "DSDV",
        "version": status["release"],
        "metric": status["metric"],
        "router_id": nodes[0]["address"],
        "nodes": list(map(_node, nodes)),
        "links": list(links.values()),
    }
    critical = splits(graph)
    for node in graph["nodes"]:
        node["properties"]["critical"] = node["id"] in critical
    return graph


def _node(node: Json) -> Json:
    copied = ("release", "gateway", "offers", "hops", "round_trip")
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


def _inferred(source: str, target: str) -> Json:
    unknown = dict.fromkeys(("loss_forward", "loss_back", "few_samples"))
    properties = {**unknown, "base_cost": 1.0, "inferred": True}
    return {"source": source, "target": target, "cost": 1.0, "properties": properties}
