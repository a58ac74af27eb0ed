"""`dsdvctl show devices`."""

from dsdvd.client.control import Json
from dsdvd.client.names import Names
from dsdvd.client.wording import MOVE_DEVICES, overlap, plain
from dsdvd.ctl.text import Table, print_table, say_wrapped

_NOTES = {"reachable": "-", "unreachable": "no route", "misrouted": "its range is not routed there"}


def print_devices(document: Json, names: Names) -> None:
    devices = document["devices"]
    rows = [
        [
            device["address"],
            device["name"] or device["host_name"],
            names.get(device["node"]) or device["node"],
            plain(device["mac"]),
            _NOTES.get(device["state"], device["state"]),
        ]
        for device in devices
    ]
    table = Table(("DEVICE", "NAME", "BEHIND", "MAC", "NOTE"), rows)
    if rows:
        unused = [name for at, name in enumerate(table.headings) if {r[at] for r in rows} == {"-"}]
        print_table(table.without(unused), ("MAC",))
    else:
        print("No devices are known. `sudo dsdvctl setup --devices eth1` makes a network for them.")
    for item in document["overlaps"]:
        if item["hides_devices"]:
            say_wrapped(
                f"{overlap(item, names)}. On the devices' node, run `{MOVE_DEVICES}`.", "yellow"
            )
    for device in devices:
        if device["state"] == "misrouted":
            print(f"`dsdvctl show route {device['address']}` says where those packets go.")
            break
