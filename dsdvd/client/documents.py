"""The daemon's answers as sorted documents: what `--json` prints and the tables are made from."""

from ipaddress import ip_interface
from typing import Any

from dsdvd.client.control import VERSION, Client, CommandError, Json
from dsdvd.client.names import Names
from dsdvd.client.wording import count

MAIN_TABLE = 254
RECENT = 60.0  # Older trouble is history: four periods of the slower profile have passed.
# Where each answer's items go, and the field that holds an item's address.
_ITEMS = {
    "routes": ("routes", "destination"),
    "route": ("routes", "destination"),
    "neighbors": ("neighbors", "address"),
    "queue": ("destinations", "destination"),
}


def fetch(client: Client, subject: str, names: Names, **arguments: Any) -> Json:
    items, result = client.ask(subject, **arguments)
    document = {"version": VERSION}
    if subject == "interfaces":
        return {**document, "interfaces": sorted(items, key=lambda item: item["name"]), **result}
    if subject == "multicast":
        return {**document, "groups": items, **result}
    if subject == "devices":
        items.sort(key=lambda item: (address_order(item["address"]), item["node"]))
        named = [{**item, "name": next(iter(item["names"]), None)} for item in items]
        return {**document, "devices": named, **result}
    for key in ("rejected", "tolerated", "duplicates", "direct_hosts"):
        if key in result:
            result[key] = _arrange(result[key], "address", names)
    if subject in _ITEMS:
        key, field = _ITEMS[subject]
        return {**document, key: _arrange(items, field, names), **result}
    return {**document, **result}


def missing(client: Client, names: Names, *, required: bool = False) -> list[Json]:
    """It asks no other node. Unless `required`, a daemon with no history has none."""
    try:
        nodes = client.ask("missing").items
    except CommandError:
        if required:
            raise
        return []
    for node in nodes:
        names.suggest(node["address"], node["given_name"])
    return [
        {**node, "via_name": names.get(node["via"])} for node in _arrange(nodes, "address", names)
    ]


def address_order(text: str) -> tuple[int, int, int]:
    """IPv4 first, then by number, then shorter prefixes first."""
    parsed = ip_interface(text)
    return parsed.version, int(parsed.ip), parsed.network.prefixlen


def _arrange(items: list[Json], field: str, names: Names) -> list[Json]:
    def order(item: Json) -> tuple[object, ...]:
        origin = address_order(item["origin"]) if item.get("origin") else ()
        return address_order(item[field]), origin, item.get("interface") or ""

    return [{**item, "name": names.get(item[field])} for item in sorted(items, key=order)]


def forwarding(routes: list[Json]) -> list[Json]:
    """The routes that the kernel is using."""
    return [route for route in routes if route["kernel"] == "installed" and route["next_hop"]]


def netjson(routes: list[Json], status: Json) -> Json:
    """A NetJSON NetworkRoutes object."""

    def convert(route: Json) -> Json:
        destination = route["destination"]
        if "/" not in destination:
            destination += "/128" if ":" in destination else "/32"
        # The cost is required, and a route adopted from an earlier run has none yet.
        known = route["cost"] is not None
        return {
            "destination": destination,
            "next": route["next_hop"],
            "device": route["interface"],
            "cost": route["cost"] if known else 0,
            "cost_text": count(route["hops"], "hop") if known else "unknown",
        }

    return {
        "type": "NetworkRoutes",
        "protocol": "DSDV",
        "version": status["release"],
        "metric": status["metric"],
        **({"router_id": status["addresses"][0]} if status["addresses"] else {}),
        "routes": [convert(route) for route in forwarding(routes)],
    }
