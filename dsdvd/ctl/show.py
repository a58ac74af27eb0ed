"""`dsdvctl show`."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping

from dsdvd.client import documents
from dsdvd.client.control import VERSION, Client, Json
from dsdvd.client.documents import address_order
from dsdvd.client.names import Names
from dsdvd.client.wording import ago, airtime, cost, count, duplicate, duration, plain
from dsdvd.ctl import asking, devices, explain, history, multicast, tables
from dsdvd.ctl.text import (
    FEW_SAMPLES,
    Table,
    print_fields,
    print_json,
    print_table,
    say,
    say_wrapped,
    terminal_width,
    width_of,
)

_NAME_TIME = 1.0
_TROUBLE = ("pending", "refused")


def run(client: Client, names: Names, args: argparse.Namespace) -> int:
    subject = args.subject
    if subject == "nodes":
        nodes = asking.everyone(client, names, args.wait)
        document: Json = {"version": VERSION, "nodes": nodes, "name_clashes": names.clashes}
        document["missing"] = documents.missing(client, names)
    else:
        arguments = {"address": names.resolve(args.address, client)} if subject == "route" else {}
        if subject != "interfaces" and not args.numeric:
            # A program that polls should not make the mesh talk.
            for_people = subject != "status" and not (args.json or getattr(args, "netjson", False))
            names.learn(client, _NAME_TIME * for_people)
        document = documents.fetch(client, subject, names, **arguments)
    if subject == "route":
        document["declined_elsewhere"] = explain.declined_elsewhere(client, names, document)
    if subject == "routes" and args.netjson:
        print_json(documents.netjson(document["routes"], client.ask("status").result))
    elif args.json:
        print_json(document)
    elif subject == "routes" and args.tree:
        _tree(document, names)
    else:
        _PRINTERS[subject](document, names)
    return 0


def _is_too_wide(table: Table) -> bool:
    width = terminal_width()
    return width is not None and width_of(table) > width


def _routes(document: Json, names: Names) -> None:
    routes = document["routes"]
    table, errors = tables.routes(routes, names), []
    if _is_too_wide(table):  # One column then tells of any trouble, and errors follow the table.
        errors = [route for route in routes if route["kernel_error"]]
        routes = [
            {**route, "state": route["kernel"]} if route["kernel"] in _TROUBLE else route
            for route in routes
        ]
        table = tables.routes(routes, names).without(["KERNEL", "ERROR"])
    print_table(table, ("IFACE", ">COST", "ORIGIN", "NAME", "STATE"))
    for route in errors:
        say_wrapped(f"{route['destination']}: {route['kernel_error']}", "red")
    _table_unused(document)


def _table_unused(document: Json) -> None:
    if document.get("table_unused"):
        cause = "No rule leads to kernel_table, so packets do not follow dsdvd's routes"
        say_wrapped(f"{cause}; `sudo dsdvctl doctor` gives the cure.", "red")


def _nodes(document: Json, names: Names) -> None:
    print_table(tables.nodes(document["nodes"]), (">COST", ">LINKS", ">RTT", "RELEASE"))
    if any(node["outcome"] == "silent" for node in document["nodes"]):
        print(asking.WHY_SILENT)
    history.print_missing(document["missing"], names)
    _clashes(document, names)


def _clashes(document: Json, names: Names) -> None:
    for item in document.get("name_clashes", ()):
        say_wrapped(tables.clash(item, names), "yellow")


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
            say(f"{twig}{names.label(leaf['destination'])}  {explain.distance(leaf, names)}")


def _neighbors(document: Json, names: Names) -> None:
    if document["neighbors"]:
        expendable = ("PROFILE", ">FOR", ">RTT", ">ROUTES", "IFACE", ">HEARD", "NAME")
        print_table(tables.neighbors(document["neighbors"]), expendable)
        if tables.shows_few_samples(document["neighbors"]):
            say_wrapped(FEW_SAMPLES)
    else:
        say("No neighbours. `dsdvctl doctor` looks for the reason.")
    for kind in ("rejected", "tolerated"):
        if document[kind]:
            say()
            print_table(tables.senders(kind.upper(), document[kind], names), ("MEANING", "IFACE"))
    if document["duplicates"]:
        say()
    _duplicates(document, names)


def _duplicates(document: Json, names: Names) -> None:
    for item in document["duplicates"]:
        seen = ago(item["last_ago"])
        say(f"Duplicate address: {duplicate(item, names)} (last seen {seen})", "red")


def _is_in_use(address: str, interface: Json) -> bool:
    return 6 in interface["families"] or not address.startswith("fe80:")


def _interfaces(document: Json, names: Names) -> None:
    items = document["interfaces"]
    counted = ("datagrams_sent", "datagrams_received", "send_errors", "malformed", "rejected")
    headings = (
        *("IFACE", "STATE", "ADDRESSES", ">MTU", ">COST", ">NEIGHBOURS", "PROBING"),
        *(">SENT", ">RECEIVED", ">SEND-ERRORS", ">MALFORMED", ">REJECTED", ">AIRTIME", ">BUDGET"),
        *("SHAPING", ">DELAY", ">LIMIT"),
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
            *_shaping(item.get("shaping", {})),
        ]
        for item in items
    ]
    if _is_too_wide(table := Table(headings, rows)):
        for row in rows:
            say(f"{row[0]}: {row[1]}", "bold")
            cells = zip(headings[2:], row[2:], strict=True)
            print_fields((f"  {_field_name(heading)}", cell) for heading, cell in cells)
    else:
        print_table(table)
    for item in items:
        if item["error"]:
            say_wrapped(f"{item['name']}: {item['error']}", "red")


def _shaping(shaping: Json) -> tuple[str, str, str]:
    rate = shaping.get("rate")
    limit = "-" if rate is None else f"{rate / 1e6:.2f}Mbit/s"
    return plain(shaping.get("state")), duration(shaping.get("delay")), limit


def _field_name(heading: str) -> str:
    return "MTU" if heading == ">MTU" else heading.lstrip(">").replace("-", " ").capitalize()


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


def _offers(status: Json) -> str:
    offered: list[str] = status["offered" if "offered" in status else "announce"]
    shown = [f"{one} (a default route)" if one.endswith("/0") else one for one in offered[:8]]
    return ", ".join(shown) + (f" and {len(offered) - 8} more" if len(offered) > 8 else "")


def _uplink(uplink: Json | None) -> str:
    if uplink is None:
        return ""
    state = " ".join(filter(None, (uplink["interface"], uplink["state"])))
    notes = [uplink["reason"], uplink.get("warning")] + [
        f"IPv{other['family']} is {other['state']}: {other['reason']}"
        for other in uplink.get("families", ())
        if other["leads_by"] and other["reason"] not in (None, uplink["reason"])
    ]
    return ": ".join(filter(None, (state, "; ".join(filter(None, notes)))))


def _capture(one: Json) -> str:
    return f"{one['destination']}: it holds {one['address']}, which carries {one['interface']}"


def _private(status: Json, names: Names) -> str | None:
    if not (private := status.get("private")):
        return "no: anyone in range can read the traffic" if "private" in status else None
    tunnel = f"WireGuard ({private['wireguard']}), {count(len(private['peers']), 'peer')}"
    tunnel = tunnel if private["wireguard"] else "the tunnel is down"
    if not private["optional"]:
        return f"yes: {tunnel}"
    others = ", ".join(map(names.label, private["in_clear"]))
    return f"not yet, as it is moving over: {tunnel}" + f"; in the clear to {others}" * bool(others)


def _status(status: Json, names: Names) -> None:
    keys = "".join(f", key {fingerprint}" for fingerprint in status["key_fingerprints"])
    fields = [
        ("Daemon", f"dsdvd {status['release']}, pid {status['pid']}"),
        ("Name", status.get("name")),
        ("Uptime", duration(status["uptime"])),
        ("Config", status["config"] or "no file"),
        ("Profile", f"{status['profile']}, {status['wire']} wire format"),
        ("Authentication", status["auth"] + keys),
        ("Private", _private(status, names)),
        ("Interfaces", ", ".join(" ".join(pair) for pair in status["interfaces"].items())),
        ("Addresses", ", ".join(map(names.label, status["addresses"])) or "none"),
        ("Mesh range", ", ".join(status["mesh_ranges"]) or "none"),
        ("Announcing", _offers(status)),
        ("Uplink", _uplink(status.get("uplink"))),
        *(("Declined", _capture(one)) for one in status.get("captures", ())),
        ("Gateway", ", ".join(map(names.label, status.get("gateways", ())))),
        ("Relaying", "" if status.get("relaying", True) else "no: forwarding is off"),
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
    _clashes(status, names)
    _table_unused(status)
    for one in (status.get("private") or {}).get("unreached", ()):
        say_wrapped(f"No tunnel to {names.label(one['address'])}: {one['cause']}.", "red")
    for failure in status.get("failing", ()):
        say_wrapped(f"Failing: {failure['part']}: {failure['cause']}; {failure['cure']}", "red")
    for warning in status.get("warnings", ()):
        say_wrapped(f"Warning: {warning}", "yellow")
    counters = {key: value for key, value in status["counters"].items() if value}
    if counters:
        say()
        rows = [[key, str(value)] for key, value in sorted(counters.items())]
        print_table(Table(("COUNTER", ">VALUE"), rows))


_PRINTERS: dict[str, Callable[[Json, Names], None]] = {
    "routes": _routes,
    "route": explain.print_route,
    "nodes": _nodes,
    "devices": devices.print_devices,
    "neighbors": _neighbors,
    "interfaces": _interfaces,
    "multicast": multicast.print_groups,
    "queue": _queue,
    "status": _status,
}
