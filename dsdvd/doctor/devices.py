"""Why devices behind a node could not be reached, where the cause is their range."""

from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Network

from dsdvd.client.control import Client, Json, OlderDaemonError
from dsdvd.client.names import Names
from dsdvd.client.wording import MOVE_DEVICES, count, overlap
from dsdvd.doctor.findings import Finding, as_root
from dsdvd.doctor.setup import Setup
from dsdvd.host.roles import Roles
from dsdvd.setup.ranges import parsed


def check(client: Client, setup: Setup) -> Iterator[Finding]:
    roles = setup.roles
    yield from _check_offers(roles, list(parsed(setup.offered)))
    if setup.status:
        with suppress(OlderDaemonError):
            names = Names()
            names.learn(client)
            devices, result = client.ask("devices")
            for item in result["overlaps"]:
                yield from _check_overlap(item, roles, names)
            for port in (port for port in roles.ports if port.kind == "devices"):
                leased = count(sum(bool(device["mac"]) for device in devices), "device")
                yield Finding(
                    "note", "devices", f"{port.interface} has given addresses to {leased}"
                )


def _check_offers(roles: Roles, offered: list[IPv4Network]) -> Iterator[Finding]:
    for port in roles.ports:
        name, network = port.interface, port.address.network
        offers = [one for one in offered if one.prefixlen > 7 and one.overlaps(network)]
        if port.kind == "devices" and not offers:
            message = f"the devices' network {network} is not offered, so no node can reach it"
            cure = as_root([["dsdvctl", "setup", "--devices", name]])
            yield Finding("problem", "devices", message, cure)
        elif port.kind == "clients" and any(one.prefixlen >= 24 for one in offers):
            message = (
                f"{offers[0]} is offered, but clients on {name} cannot be reached: "
                "they are behind NAT, in a range that every node's clients share"
            )
            cure = as_root([["dsdvctl", "setup", "--no-clients", "--devices", name]])
            if roles.interfaces("devices"):
                cure = f"move them to {roles.interfaces('devices')[0]}, and stop offering it"
            yield Finding("problem", "devices", message, cure)


def _check_overlap(item: Json, roles: Roles, names: Names) -> Iterator[Finding]:
    """Two nodes on one LAN also overlap, and rightly. A port that we serve is nobody else's."""
    kinds = {str(port.address.network): port.kind for port in roles.ports}
    kind, other = kinds.get(item["own_network"]), names.label(item["node"])
    message = f"{overlap(item, names)}, so it cannot be reached from here"
    if kind == "devices":
        yield Finding("problem", "devices", message, MOVE_DEVICES)
    elif item["hides_devices"]:
        yield Finding("problem", "devices", message, f"on {other}: {MOVE_DEVICES}")
    elif kind:
        cure = f"on {other}, offer another range; `sudo dsdvctl doctor` there may say how"
        yield Finding("warning", "devices", message, cure)
