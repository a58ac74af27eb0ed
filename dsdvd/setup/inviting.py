"""Making invitations, each with an address that no other node has or will be given.

Nodes cannot agree on addresses, so each gives out its own part of the range. In 10.77.0.0/16, the
first node gives 10.77.0.2 to .127, and node 10.77.0.N gives 10.77.N.1 to .254. Other nodes, and
those that run out, draw at random from the upper half.
"""

import fcntl
import os
import random
from collections.abc import Collection, Iterator
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Interface, IPv4Network

from dsdvd.client.control import CommandError, NotRunningError
from dsdvd.setup import service, settings
from dsdvd.setup.cell import load_cells
from dsdvd.setup.host import say
from dsdvd.setup.invitation import Invitation
from dsdvd.setup.layout import INVITED
from dsdvd.setup.node import ask_daemon

_BLOCK, _BLOCKS = 256, 128
_DRAWS = 4096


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


def invite(interface: str, address: IPv4Interface | None = None) -> Invitation:
    cell, config = load_cells().get(interface), settings.read_config()
    if cell is None and interface not in (routed_on := settings.interfaces_in(config)):
        cure = "run `sudo dsdvctl setup` or `join` first"
        cure = f"this node routes on {', '.join(routed_on)}" if routed_on else cure
        raise CommandError(f"{interface} is in no cell; {cure}")
    if cell is None and address:
        raise CommandError(f"{interface} is in no cell, so give the new node its address yourself")
    if config.get("wire", "native") != "native":
        say("Warning: an invitation does not carry `wire`; set it on the new node too.", error=True)
    keys = settings.read_keys(settings.key_path(config)) if "key_file" in config else []
    ranges = [prefix.strip() for prefix in settings.listed(config, "mesh_prefix")]
    if cell is None:
        return Invitation(None, keys, ranges)
    mesh = cell.address.network
    if mesh.prefixlen == 32:
        wider = (IPv4Network(prefix) for prefix in ranges if ":" not in prefix)
        mesh = next((network for network in wider if cell.address.ip in network), mesh)
    routed = _routed()
    with INVITED.open("a+") as given:
        fcntl.flock(given, fcntl.LOCK_EX)
        given.seek(0)
        if address is None:
            host = unused_address(cell.address.ip, mesh, {*given.read().split(), *routed})
            address = IPv4Interface((host, cell.address.network.prefixlen))
        elif address.ip == cell.address.ip or str(address.ip) in routed:
            raise CommandError(f"{address.ip} is in use")
        elif mesh.prefixlen < 32 and address.ip not in mesh:
            raise CommandError(f"{address.ip} is outside the mesh's range, {mesh}")
        print(address.ip, file=given, flush=True)
        os.fsync(given.fileno())
    return Invitation(replace(cell, address=address), keys, ranges)


def _routed() -> set[str]:
    try:
        routes = ask_daemon("routes")
    except NotRunningError:
        if service.is_enabled():
            say("Warning: dsdvd is not running, so addresses in use may be missed.", error=True)
        return set()
    return {route["destination"] for route in routes if route["state"] != "broken"}
