"""`dsdvctl show route`: where packets for one address go, and why."""

from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

from dsdvd.client.control import Client, Json, OlderDaemonError
from dsdvd.client.documents import MAIN_TABLE, address_order
from dsdvd.client.names import Names
from dsdvd.client.wording import REJECTIONS, ago, cost, count, plain
from dsdvd.ctl import asking
from dsdvd.ctl.text import Table, print_fields, print_table, say, say_wrapped

OBJECTIONS = {
    "reserved": "that address is its own, or cannot be routed",
    "outside-range": "the address is outside its mesh_prefix",
    "denied": "its accept_deny or accept_allow bars it",
    "overlap": "it overlaps one of its own networks",
    "no-default": "its config lacks accept_default = true",
    "own-uplink": "it has a default route of its own, and its config lacks relay_default = true",
    "gateway": "it is a gateway itself",
}
_ASK_TIME = 3.0


class Fate(NamedTuple):
    """What the kernel does with this host's packets, where dsdvd's routes would mislead."""

    text: str
    diverted: bool = True  # No packet here follows dsdvd's route.
    suspect: bool = False  # That route is worth showing, since it should have applied.


def declined_elsewhere(client: Client, names: Names, document: Json) -> list[Json]:
    """A route that never came may have been turned down on its way."""
    offered = [route for route in document["routes"] if route["state"] != "broken"]
    if "declined" not in document or _relevant(document, [*document["declined"], *offered]):
        return []
    answers = []
    with suppress(OlderDaemonError):
        answers = asking.ask(client, _ASK_TIME, toward=[document["address"]])
        names.learn(client)
    return [
        {
            "address": node["address"],
            "name": names.get(node["address"]),
            **{key: lookup[key] for key in ("destination", "reason")},
        }
        for node in sorted(answers, key=lambda node: node["hops"] or 0)
        for lookup in _relevant(document, [o for o in node["lookups"] if o["state"] == "declined"])
    ]


def _relevant(document: Json, routes: list[Json]) -> list[Json]:
    """The queue takes the mesh's own range, which no default route would carry."""
    return [route for route in routes if not (_is_queued(document) and _is_default(route))]


def _is_queued(document: Json) -> bool:
    return bool(document.get("lookup", {}).get("to") == "queue")


def print_route(document: Json, names: Names) -> None:
    address = names.label(document["address"])
    fate, routes = own_fate(document, address, "route"), document["routes"]
    if fate:
        say_wrapped(fate.text, "yellow")
        if fate.diverted and not fate.suspect:
            routes = [one for one in routes if one["kernel"] != "installed"]
    if offer := next((one for one in routes if _is_own_offer(one)), None):
        routes = [one for one in routes if one is not offer]
        if not _is_default(offer) or document.get("lookup", {}).get("next_hop"):
            say(f"This node offers {offer['destination']} to the mesh.")
    if not document["routes"] or (not routes and _is_queued(document)):
        say(f"dsdvd has no route to {address}.")
    if not routes:
        for sender in document["rejected"]:
            why = REJECTIONS.get(sender["reason"], sender["reason"])
            say(f"It was rejected on {sender['interface']} {ago(sender['last_ago'])}: {why}.")
    for route in routes:
        if fate or route is not routes[0]:
            say()
        _print_one(route, names)
    for offer in _relevant(document, document.get("declined", [])):
        origin = names.label(offer["origin"] or offer["next_hop"])
        why = OBJECTIONS.get(offer["reason"], offer["reason"])
        say_wrapped(f"This node has declined {offer['destination']}, offered by {origin}: {why}.")
    for offer in document["declined_elsewhere"]:
        why = OBJECTIONS.get(offer["reason"], offer["reason"])
        node = names.label(offer["address"])
        say_wrapped(f"{node} has declined {offer['destination']}, and passes on none: {why}.")
    if waiting := document["queued_packets"]:
        say(f"Waiting in the queue for it: {count(waiting, 'packet')}.")


def _is_default(route: Json) -> bool:
    return str(route["destination"]).endswith("/0")


def _is_own_offer(route: Json) -> bool:
    return route["state"] == "local" and bool(route["origin"])


def own_fate(document: Json, address: str, below: str) -> Fate | None:
    """For the answer to `route`. `below` is what the caller shows of dsdvd's route."""
    routes, lookup = document["routes"], document.get("lookup")  # Release 1.0.0 does not say.
    if interface := document["direct_interface"]:
        return Fate(
            f"{address} answers on {interface} without a mesh route, and is reached directly."
        )
    if lookup is None:
        return None
    route = next((one for one in routes if one["kernel"] == "installed"), None)
    if lookup["to"] == "queue":
        text = f"Packets for {address} go to the queue, and wait there for a route."
        if route and route["destination"] == document["address"]:
            return Fate(
                f"{text} dsdvd's does not apply to them; see `dsdvctl doctor`.", suspect=True
            )
        return Fate(text)
    if lookup["to"] == "local":
        if any(one["state"] == "local" and not one["origin"] for one in routes):
            return None
        if ip_address(document["address"]).is_multicast:
            return Fate(f"{address} is a multicast address, which dsdvd does not route.")
        return Fate(f"{address} is this host's own or a broadcast address, so is not routed.")
    if route and route["interface"] == lookup["interface"]:
        same = lookup["next_hop"] in (route["next_hop"], None)
        if same and (lookup["next_hop"] or route["hops"] in (1, None)):
            return None
    if lookup["to"] == "nowhere":
        if not route and not any(map(_is_own_offer, routes)):
            return None
        fate = "have no route in the kernel"
    else:
        router = f" to {lookup['next_hop']}" if lookup["next_hop"] else ""
        table = f", by table {lookup['table']}" if lookup["table"] != MAIN_TABLE else ""
        fate = f"leave by {lookup['interface']}{router}{table}"
    on_a_link = lookup["to"] == "link" and not lookup["next_hop"] and lookup["table"] == MAIN_TABLE
    if not route or (_is_default(route) and on_a_link and not document["transit"]):
        return Fate(f"This node's packets for {address} {fate}.")
    if document["transit"] and _is_default(route):
        text = f"This node's own packets for {address} {fate}. The {below} below is for others'."
        return Fate(text, diverted=False)
    spite = f"in spite of dsdvd's route to {route['destination']}"
    return Fate(f"Packets for {address} {fate}, {spite}; see `dsdvctl doctor`.", suspect=True)


def distance(route: Json, names: Names) -> str:
    parts = []
    if route["hops"] is not None and route["cost"] is not None:
        parts += [count(route["hops"], "hop"), f"cost {cost(route['cost'])}"]
    if route["origin"]:
        parts.append(f"offered by {names.label(route['origin'])}")
    if route["state"] != "active":
        parts.append(route["state"])
    return ", ".join(parts)


def _print_one(route: Json, names: Names) -> None:
    via = route["next_hop"] and f"{names.label(route['next_hop'])} on {route['interface']}"
    fields = (
        ("Destination", names.label(route["destination"])),
        ("Next hop", via),
        ("Path", distance({**route, "state": "active"}, names)),
        ("Sequence", plain(route["sequence"])),
        ("Installed", ago(route["installed_ago"])),
        ("State", route["state"]),
        ("Kernel", ": ".join(filter(None, (route["kernel"], route["kernel_error"])))),
        ("Why", route["reason"]),
    )
    print_fields((name, value) for name, value in fields if value)
    rows = [
        [
            names.label(candidate["next_hop"]),
            plain(candidate["interface"]),
            plain(candidate["hops"]),
            cost(candidate["cost"]),
            plain(candidate["sequence"]),
            "yes" if candidate["safe"] else "no",
            "yes" if candidate["chosen"] else "no",
            plain(candidate["note"]),
        ]
        for candidate in sorted(route["candidates"], key=lambda c: address_order(c["next_hop"]))
    ]
    if rows:
        say()
        headings = ("CANDIDATE", "IFACE", ">HOPS", ">COST", ">SEQ", "LOOP-FREE", "CHOSEN", "NOTE")
        print_table(Table(headings, rows), ("CHOSEN", "IFACE", "LOOP-FREE", ">SEQ"))
