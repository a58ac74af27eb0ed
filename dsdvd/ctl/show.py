"""`dsdvctl show`."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from ipaddress import ip_interface

from dsdvd.ctl import documents, tables
from dsdvd.ctl.client import Client, CommandError, Json
from dsdvd.ctl.names import Names
from dsdvd.ctl.text import (
    Table,
    address_order,
    ago,
    airtime,
    cost,
    count,
    duration,
    plain,
    print_fields,
    print_json,
    print_table,
    say,
)


def run(client: Client, names: Names, args: argparse.Namespace) -> int:
    subject = args.subject
    arguments = {"address": _address(args)} if subject == "route" else {}
    document = documents.fetch(client, subject, names, **arguments)
    if subject == "routes" and args.netjson:
        print_json(documents.netjson(document["routes"], client.ask("status").result))
    elif args.json:
        print_json(document)
    elif subject == "routes" and args.tree:
        _tree(document, names)
    else:
        _PRINTERS[subject](document, names)
    return 0


def _address(args: argparse.Namespace) -> str:
    try:
        # A prefix pasted from the route table stands for its first address.
        text = Names.load(args.hosts).resolve(args.address.strip())
        return str(ip_interface(text.partition("%")[0]).ip)
    except ValueError:
        raise CommandError(
            f"{args.address!r} is neither an IP address nor a name in the hosts file"
        ) from None


def _routes(document: Json, names: Names) -> None:
    print_table(tables.routes(document["routes"], names))


def _tree(document: Json, names: Names) -> None:
    routes = document["routes"]
    by_hop: defaultdict[tuple[str, str], list[Json]] = defaultdict(list)
    for route in documents.forwarding(routes):
        by_hop[route["next_hop"], route["interface"]].append(route)
    branches = [
        (f"via {names.label(hop)} on {interface}", by_hop[hop, interface])
        for hop, interface in sorted(by_hop, key=lambda key: (address_order(key[0]), key[1]))
    ]
    served = {route["destination"] for group in by_hop.values() for route in group}
    rest = [route for route in routes if route["state"] != "local"]
    if unserved := [route for route in rest if route["destination"] not in served]:
        branches.append(("not in the kernel", unserved))

    fancy = "utf" in (sys.stdout.encoding or "").lower()
    tee, corner, trunk = ("├── ", "└── ", "│   ") if fancy else ("|-- ", "`-- ", "|   ")
    own = [names.label(route["destination"]) for route in routes if route["state"] == "local"]
    say(", ".join(own) or "this node", "bold")
    for number, (title, leaves) in enumerate(branches, 1):
        last = number == len(branches)
        say((corner if last else tee) + title)
        for leaf in leaves:
            twig = ("    " if last else trunk) + (corner if leaf is leaves[-1] else tee)
            say(f"{twig}{names.label(leaf['destination'])}  {_distance(leaf, names)}")


def _distance(route: Json, names: Names) -> str:
    parts = []
    if route["hops"] is not None and route["cost"] is not None:
        parts += [count(route["hops"], "hop"), f"cost {cost(route['cost'])}"]
    if route["origin"]:
        parts.append(f"offered by {names.label(route['origin'])}")
    if route["state"] != "active":
        parts.append(route["state"])
    return ", ".join(parts)


def _route(document: Json, names: Names) -> None:
    address = names.label(document["address"])
    if not document["routes"]:
        say(f"dsdvd has no route to {address}.")
        for sender in document["rejected"]:
            why = tables.REJECTIONS.get(sender["reason"], sender["reason"])
            say(f"It was rejected on {sender['interface']} {ago(sender['last_ago'])}: {why}.")
    for route in document["routes"]:
        if route is not document["routes"][0]:
            say()
        via = route["next_hop"] and f"{names.label(route['next_hop'])} on {route['interface']}"
        kernel = ": ".join(filter(None, (route["kernel"], route["kernel_error"])))
        print_fields(
            (name, value)
            for name, value in (
                ("Destination", names.label(route["destination"])),
                ("Next hop", via),
                ("Path", _distance({**route, "state": "active"}, names)),
                ("Sequence", plain(route["sequence"])),
                ("Installed", ago(route["installed_ago"])),
                ("State", route["state"]),
                ("Kernel", kernel),
                ("Why", route["reason"]),
            )
            if value
        )
        if route["candidates"]:
            say()
            print_table(_candidates(route["candidates"], names))
    if interface := document["direct_interface"]:
        say(f"{address} answers on {interface} without a mesh route, and is reached directly.")
    if waiting := document["queued_packets"]:
        say(f"Waiting in the queue for it: {count(waiting, 'packet')}.")


def _candidates(candidates: list[Json], names: Names) -> Table:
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
        for candidate in sorted(candidates, key=lambda one: address_order(one["next_hop"]))
    ]
    headings = ("CANDIDATE", "IFACE", ">HOPS", ">COST", ">SEQ", "LOOP-FREE", "CHOSEN", "NOTE")
    return Table(headings, rows)


def _neighbors(document: Json, names: Names) -> None:
    if document["neighbors"]:
        print_table(tables.neighbors(document["neighbors"]))
    else:
        say("No neighbours. `dsdvctl doctor` looks for the reason.")
    for kind in ("rejected", "tolerated"):
        if document[kind]:
            say()
            print_table(tables.senders(kind.upper(), document[kind], names))
    if document["duplicates"]:
        say()
    _duplicates(document, names)


def _duplicates(document: Json, names: Names) -> None:
    for item in document["duplicates"]:
        seen = ago(item["last_ago"])
        say(f"Duplicate address: {tables.duplicate(item, names)} (last seen {seen})", "red")


def _is_in_use(address: str, interface: Json) -> bool:
    return 6 in interface["families"] or not address.startswith("fe80:")


def _interfaces(document: Json, names: Names) -> None:
    items = document["interfaces"]
    counted = ("datagrams_sent", "datagrams_received", "send_errors", "malformed", "rejected")
    headings = (
        *("IFACE", "STATE", "ADDRESSES", ">MTU", ">COST", ">NEIGHBOURS", "PROBING"),
        *(">SENT", ">RECEIVED", ">SEND-ERRORS", ">MALFORMED", ">REJECTED", ">AIRTIME", ">BUDGET"),
    )
    rows = [
        [
            item["name"],
            item["state"],
            ",".join(at for at in item["addresses"] if _is_in_use(at, item)) or "-",
            plain(item["mtu"]),
            cost(item["cost"]),
            str(item["neighbors"]),
            "on" if item["fast_liveness"] else "off",
            *(str(item["counters"].get(key, 0)) for key in counted),
            *(airtime(item.get("airtime", {}).get(key)) for key in ("used", "budget")),
        ]
        for item in items
    ]
    print_table(Table(headings, rows))
    for item in items:
        if item["error"]:
            say(f"{item['name']}: {item['error']}", "red")


def _queue_state(queue: Json) -> str:
    if not queue["enabled"]:
        return f"off: {queue['off_reason']}"
    return f"on, holding {count(queue['packets'], 'packet')} ({count(queue['bytes'], 'byte')})"


def _tally(counts: Mapping[str, int], *, zeros: bool = False) -> str:
    return ", ".join(f"{n} {name}" for name, n in counts.items() if n or zeros) or "none"


def _queue(document: Json, names: Names) -> None:
    limits = document["limits"]
    fields = [
        ("Queue", _queue_state(document)),
        (
            "Limits",
            f"{limits['per_destination']} per destination, {limits['packets']} packets and "
            f"{limits['bytes']} bytes in all, for {duration(limits['time'])}",
        ),
        ("So far", _tally(document["counters"], zeros=True)),
    ]
    fields += [
        ("Direct host", f"{names.label(host['address'])} on {host['interface']}")
        for host in document["direct_hosts"]
    ]
    print_fields(fields)
    rows = [
        [
            names.label(item["destination"]),
            str(item["packets"]),
            str(item["bytes"]),
            duration(item["oldest_ago"]),
        ]
        for item in document["destinations"]
    ]
    if rows:
        say()
        print_table(Table(("DESTINATION", ">PACKETS", ">BYTES", ">WAITING"), rows))


def _status(status: Json, names: Names) -> None:
    keys = "".join(f", key {fingerprint}" for fingerprint in status["key_fingerprints"])
    fields = [
        ("Daemon", f"dsdvd {status['release']}, pid {status['pid']}"),
        ("Uptime", duration(status["uptime"])),
        ("Config", status["config"] or "no file"),
        ("Profile", f"{status['profile']}, {status['wire']} wire format"),
        ("Authentication", status["auth"] + keys),
        ("Interfaces", ", ".join(" ".join(pair) for pair in status["interfaces"].items())),
        ("Addresses", ", ".join(map(names.label, status["addresses"])) or "none"),
        ("Mesh range", ", ".join(status["mesh_ranges"]) or "none"),
        ("Announcing", ", ".join(status["announce"])),
        ("Neighbours", _tally(status["neighbors"])),
        ("Routes", _tally(status["routes"])),
        ("Kernel", f"table {status['kernel_table']}, protocol {status['kernel_protocol']}"),
        ("Queue", _queue_state(status["queue"])),
        ("State file", status["state_error"]),
    ]
    for kind in ("rejected", "tolerated"):
        if senders := status[f"{kind}_senders"]:
            fields.append((kind.title(), f"{count(senders, 'sender')}; see `show neighbors`"))
    fields += [(f"IPv{one['family']} sequence", str(one["sequence"])) for one in status["routers"]]
    print_fields((name, value) for name, value in fields if value)
    _duplicates(status, names)
    counters = {key: value for key, value in status["counters"].items() if value}
    if counters:
        say()
        rows = [[key, str(value)] for key, value in sorted(counters.items())]
        print_table(Table(("COUNTER", ">VALUE"), rows))


_PRINTERS: dict[str, Callable[[Json, Names], None]] = {
    "routes": _routes,
    "route": _route,
    "neighbors": _neighbors,
    "interfaces": _interfaces,
    "queue": _queue,
    "status": _status,
}
