"""`dsdvctl show multicast`."""

from dsdvd.client.control import Json
from dsdvd.client.names import Names
from dsdvd.client.wording import bit_rate, plain, some_nodes
from dsdvd.ctl.text import Table, print_table, say, say_wrapped

_HEADINGS = ("GROUP", "NAME", ">SENT", ">LIMIT", ">DROPPED", ">RECEIVED", "LISTENERS")


def print_groups(document: Json, names: Names) -> None:
    groups = document["groups"]
    if not groups:
        say_wrapped(
            "No multicast is carried. `sudo dsdvctl setup --multicast ros2,mdns` does that."
        )
        return
    print_table(Table(_HEADINGS, [_row(group, names) for group in groups]), ("NAME", ">LIMIT"))
    notes = [note for group in groups if (note := _note(group, names))]
    if notes:
        say()
    for note in notes:
        say_wrapped(note, "yellow")


def _row(group: Json, names: Names) -> list[str]:
    start = [group["group"], plain(group["name"])]
    if group["state"] != "carried":
        return start + ["-"] * 5
    others = [some_nodes(group["listeners"], names)] if group["listeners"] else []
    listeners = ", ".join(["this node"] * group["joined"] + others)
    return [
        *start,
        bit_rate(group["sent"]["rate"]),
        bit_rate(group["limit"]),
        str(group["dropped"]),
        bit_rate(group["received"]["rate"]),
        f"all: {listeners or 'none'}" if group["to_all"] else listeners or "none",
    ]


def _note(group: Json, names: Names) -> str | None:
    name = group["group"]
    if group["state"] == "not-routed":
        return f"{name} goes only one hop, since IPv{group['family']} is not routed here."
    if group["state"] != "carried":
        return f"{name} is not carried; `dsdvctl show status` says why."
    if lacking := group["not_carrying"]:
        return f"Not carrying {name}, and so not hearing this node: {some_nodes(lacking, names)}"
    return None
