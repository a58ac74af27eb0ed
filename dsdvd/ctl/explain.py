"""`dsdvctl show route`: where packets for one address go, and why."""

from contextlib import suppress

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


def declined_elsewhere(client: Client, names: Names, document: Json) -> list[Json]:
    """A route that never came may have been turned down on its way."""
    if document.get("declined", True) or any(r["state"] != "broken" for r in document["routes"]):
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
        for lookup in node["lookups"]
        if lookup["state"] == "declined"
    ]


def print_route(document: Json, names: Names) -> None:
    address = names.label(document["address"])
    if where := _where(document, address):
        say_wrapped(where, "yellow")
    if not document["routes"]:
        say(f"dsdvd has no route to {address}.")
        for sender in document["rejected"]:
            why = REJECTIONS.get(sender["reason"], sender["reason"])
            say(f"It was rejected on {sender['interface']} {ago(sender['last_ago'])}: {why}.")
    for route in document["routes"]:
        if where or route is not document["routes"][0]:
            say()
        _print_one(route, names)
    for offer in document.get("declined", ()):
        origin = names.label(offer["origin"] or offer["next_hop"])
        why = OBJECTIONS.get(offer["reason"], offer["reason"])
        say_wrapped(f"This node has declined {offer['destination']}, offered by {origin}: {why}.")
    for offer in document["declined_elsewhere"]:
        why = OBJECTIONS.get(offer["reason"], offer["reason"])
        node = names.label(offer["address"])
        say_wrapped(f"{node} has declined {offer['destination']}, and passes on none: {why}.")
    if interface := document["direct_interface"]:
        say(f"{address} answers on {interface} without a mesh route, and is reached directly.")
    if waiting := document["queued_packets"]:
        say(f"Waiting in the queue for it: {count(waiting, 'packet')}.")


def _where(document: Json, address: str) -> str | None:
    """What the kernel really does, if that is not what the routes below would suggest."""
    lookup = document.get("lookup", {"to": "local"})
    route = next((one for one in document["routes"] if one["kernel"] == "installed"), None)
    if lookup["to"] == "queue":
        unused = " The route below does not apply to them." if route else ""
        return f"Packets for {address} go to the queue, and wait there for a route.{unused}"
    if lookup["to"] == "local" or document["direct_interface"]:
        return None
    if route and route["interface"] == lookup["interface"]:
        same = lookup["next_hop"] in (route["next_hop"], None)
        if same and (lookup["next_hop"] or route["hops"] in (1, None)):
            return None
    if lookup["to"] == "nowhere":
        fate = "have no route in the kernel"
    else:
        router = f" to {lookup['next_hop']}" if lookup["next_hop"] else ""
        table = f", by table {lookup['table']}" if lookup["table"] != MAIN_TABLE else ""
        fate = f"leave by {lookup['interface']}{router}{table}"
    if not route:
        return None if lookup["to"] == "nowhere" else f"This node's packets for {address} {fate}."
    if document["transit"] and route["destination"].endswith("/0"):
        return f"This node's own packets for {address} {fate}. The route below is for others'."
    return f"Packets for {address} {fate}, in spite of the route below; see `dsdvctl doctor`."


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
