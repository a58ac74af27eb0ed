"""Making invitations, each with an address that no other node has or will be given.

Nodes cannot agree on addresses, so each gives out its own part of the range. In 10.77.0.0/16, the
first node gives 10.77.0.2 to .127, and node 10.77.0.N gives 10.77.N.1 to .254. Other nodes, and
those that run out, draw at random from the upper half.
"""

import fcntl
import os
import random
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from typing import Any

from dsdvd.client.control import CommandError, NotRunningError
from dsdvd.client.names import Names
from dsdvd.protocol.addresses import Address, format_address, parse_address
from dsdvd.setup import private, service, settings
from dsdvd.setup.cell import load_cells
from dsdvd.setup.host import say
from dsdvd.setup.invitation import Admission, Invitation
from dsdvd.setup.layout import INVITED
from dsdvd.setup.node import ask_daemon
from dsdvd.text import to_label
from dsdvd.wire.keys import Key

_BLOCK, _BLOCKS = 256, 128
_DRAWS = 4096
_ASK_TIME = 10.0


def unused_address(own: IPv4Address, mesh: IPv4Network, used: Collection[str]) -> IPv4Address:
    for number in _numbers(int(own) - int(mesh.network_address), mesh.num_addresses):
        address = mesh[number]
        if address != own and str(address) not in used and address.packed[3] not in (0, 255):
            return address
    raise CommandError(f"no unused address is left in {mesh}; name one with --address")


def _numbers(own: int, size: int) -> Iterator[int]:
    half = size // 2
    if own == 1:
        yield from range(2, min(_BLOCKS, half))
    elif 1 < own < _BLOCKS and (own + 1) * _BLOCK <= half:
        yield from range(own * _BLOCK, (own + 1) * _BLOCK)
    for part in (range(half, size - 1), range(1, half)):
        yield from random.sample(part, min(len(part), _DRAWS))


def invite(
    interface: str, address: IPv4Interface | None = None, name: str | None = None
) -> Invitation:
    config = settings.read_config()
    if not config.get("private"):
        return replace(_invite(config, interface, address, ()), name=name)
    with private.explained():
        known = private.owner_of(config).settings()
    members = (one for one in known.members.values() if one.identity not in known.expelled)
    taken = {format_address(address) for member in members for address in member.addresses}
    if address and str(address.ip) in taken:
        raise CommandError(f"{address.ip} has been given out; `sudo dsdvctl expel` takes it back")
    has_cell = interface in load_cells()
    made = _invite(config, interface, address if has_cell else None, taken)
    if not (address := made.cell.address if made.cell else address):
        raise CommandError(
            f"{interface} is in no cell, so say which address the new node has, with --address"
        )
    return admitting(made, config, [parse_address(str(address.ip))], name)


def invite_running(node: str) -> Invitation:
    """For a node that is in the mesh already. It keeps its radio, addresses and name."""
    config = settings.read_config()
    if not config.get("private"):
        raise CommandError("this mesh is not private; `sudo dsdvctl setup --private` comes first")
    private.owner_of(config)
    client = settings.client(config, _ASK_TIME)
    address = Names.load(None).resolve(node, client)
    (answer,) = client.ask("ask", addresses=[address], timeout=_ASK_TIME).items
    if answer["outcome"] == "unreachable" or answer["hops"] == 0:
        raise CommandError(f"{node} is not another node that this one has a route to")
    with private.explained():
        known = private.owner_of(config).settings()
    holder = known.holder(parse_address(address))
    if holder and holder.identity in known.expelled:
        say(f"Warning: the last node at {address} was expelled.", error=True)
    # A node may claim any address, so it is given no other that belongs to somebody.
    claimed = (one for one in map(parse_address, answer["addresses"]) if not known.holder(one))
    addresses = list(dict.fromkeys([parse_address(address), *claimed]))
    name = to_label(answer["given_name"] or "")
    return admitting(Invitation(None, _keys(config)), config, addresses, name)


def admitting(
    made: Invitation, config: Mapping[str, Any], addresses: Sequence[Address], name: str | None
) -> Invitation:
    """With a new identity, of which the mesh is told."""
    with private.explained():
        owner = private.owner_of(config)
        credentials, key = owner.issue(addresses, name), owner.settings().routing_key
        expulsions = owner.expulsions() if key else b""
    with suppress(CommandError):  # Or else it finds the new settings when it starts.
        settings.client(config).ask("members")
    moving = config["private"] == "optional"
    admission = Admission(credentials, expulsions, moving, config.get("auth") == "optional")
    return replace(made, keys=[key] if key else made.keys, admission=admission)


def _keys(config: Mapping[str, Any]) -> list[Key]:
    return settings.read_keys(settings.key_path(config)) if "key_file" in config else []


def _invite(
    config: Mapping[str, Any], interface: str, address: IPv4Interface | None, taken: Collection[str]
) -> Invitation:
    cell = load_cells().get(interface)
    if cell is None and interface not in (routed_on := settings.interfaces_in(config)):
        cure = "run `sudo dsdvctl setup` or `join` first"
        cure = f"this node routes on {', '.join(routed_on)}" if routed_on else cure
        raise CommandError(f"{interface} is in no cell; {cure}")
    if cell is None and address:
        raise CommandError(f"{interface} is in no cell, so give the new node its address yourself")
    if config.get("wire", "native") != "native":
        say("Warning: an invitation does not carry `wire`; set it on the new node too.", error=True)
    keys = _keys(config)
    ranges = [prefix.strip() for prefix in settings.listed(config, "mesh_prefix")]
    made = Invitation(None, keys, ranges, multicast=settings.listed(config, "multicast"))
    if cell is None:
        return made
    mesh = cell.address.network
    if mesh.prefixlen == 32:
        wider = (IPv4Network(prefix) for prefix in ranges if ":" not in prefix)
        mesh = next((network for network in wider if cell.address.ip in network), mesh)
    routed = _routed()
    with INVITED.open("a+") as given:
        fcntl.flock(given, fcntl.LOCK_EX)
        given.seek(0)
        if address is None:
            host = unused_address(cell.address.ip, mesh, {*given.read().split(), *routed, *taken})
            address = IPv4Interface((host, cell.address.network.prefixlen))
        elif address.ip == cell.address.ip or str(address.ip) in routed:
            raise CommandError(f"{address.ip} is in use")
        elif mesh.prefixlen < 32 and address.ip not in mesh:
            raise CommandError(f"{address.ip} is outside the mesh's range, {mesh}")
        print(address.ip, file=given, flush=True)
        os.fsync(given.fileno())
    return replace(made, cell=replace(cell, address=address))


def _routed() -> set[str]:
    try:
        routes = ask_daemon("routes")
    except NotRunningError:
        if service.is_enabled():
            say("Warning: dsdvd is not running, so addresses in use may be missed.", error=True)
        return set()
    return {route["destination"] for route in routes if route["state"] != "broken"}
