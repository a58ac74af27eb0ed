"""Multicast that programs use and the mesh does not carry, or not everywhere."""

import socket
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

from dsdvd.client.control import Client, Json
from dsdvd.client.names import Names
from dsdvd.client.wording import bit_rate, count, some_nodes
from dsdvd.daemon.config.groups import NAMES, format_group, read_groups
from dsdvd.daemon.multicast.copier import Copier, Lane, Wanted
from dsdvd.daemon.tasks import TaskError
from dsdvd.doctor.findings import Finding, as_root
from dsdvd.doctor.setup import Setup
from dsdvd.doctor.twin import enter_new_namespace
from dsdvd.linux.memberships import joined
from dsdvd.wire.ports import Group


def check(client: Client, setup: Setup) -> Iterator[Finding]:
    if (groups := setup.multicast) is None:
        return
    names = Names()
    if groups:
        names.learn(client)
    for item in groups:
        yield from _check_group(item, names)
    listed = {group["group"] for group in groups}
    indexes = {index for index, name in socket.if_nameindex() if name in setup.interfaces}
    uncarried = [
        (name, group)
        for name in NAMES
        if listed.isdisjoint(map(format_group, known := read_groups(name)))
        for group in [one for one in known if _is_in_use(one, indexes)][:1]
    ]
    for name, group in uncarried:
        message = f"a program listens to {format_group(group)} ({name}), which goes only one hop"
        # Raspberry Pi OS runs Avahi whether or not anyone wants it.
        yield Finding(
            "note" if name == "mdns" else "warning", "multicast", message, _cure(groups, name)
        )
    # With groups to carry, the daemon has tried for itself.
    if uncarried and not groups and (refusal := _try_kernel()):
        yield Finding(
            "warning", "multicast", f"it could not be carried: {refusal.cause}", refusal.cure
        )


def _check_group(group: Json, names: Names) -> Iterator[Finding]:
    name = group["group"]
    if group["state"] == "not-routed":
        message = f"{name} goes only one hop, since IPv{group['family']} is not routed here"
        yield Finding("note", "multicast", message)
    if group["state"] != "carried":
        return
    yield Finding("ok", "multicast", f"{name} goes to {count(len(group['listeners']), 'node')}")
    if lacking := group["not_carrying"]:
        message = f"{name} is not carried by {some_nodes(lacking, names)}, so it cannot reach them"
        cure = "if they need it, upgrade them and give them the same setting"
        yield Finding("note" if group["listeners"] else "warning", "multicast", message, cure)
    if dropped := group["dropped"]:
        limit = bit_rate(group["limit"])
        message = f"{count(dropped, 'datagram')} to {name} went over its limit, which is {limit}"
        cure = "send less to the group, or raise multicast_rate in the config"
        lately = 2 * group["sent"]["rate"] > group["limit"]
        yield Finding("warning" if lately else "note", "multicast", message, cure)


def _is_in_use(group: Group, interfaces: set[int]) -> bool:
    if not group.port:
        memberships = joined(4) | joined(6)
        return any((index, group.address) in memberships for index in interfaces)
    rows = Path("/proc/self/net/udp").read_text().splitlines()[1:]
    return any(row.split()[1] == f"00000000:{group.port:04X}" for row in rows)


def _cure(groups: Sequence[Json], name: str) -> str:
    def entry(group: Json) -> str:
        address: str = group["group"]
        return "all:" * (group["to_all"] and not address.startswith("broadcast:")) + address

    entries = ",".join([*map(entry, groups), name])
    return as_root([["dsdvctl", "setup", "--multicast", entries]]) + "  # on every node"


def _try_kernel() -> TaskError | None:
    """Makes all that the daemon would, in a scratch namespace. Without root, it cannot tell."""

    def run() -> None:
        enter_new_namespace()
        loopback = socket.if_nametoindex("lo")
        lanes = dict.fromkeys(read_groups("ros2"), Lane(loopback, 1000))
        with closing(Copier(4)) as copier:
            copier.apply(Wanted([loopback], lanes), recheck=False)

    try:
        with suppress(OSError), ThreadPoolExecutor(1) as thread:
            thread.submit(run).result()
    except TaskError as refusal:
        return refusal
    return None
