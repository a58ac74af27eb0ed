"""Choosing the ranges of the networks that a node serves.

Clients are behind NAT, so every node's can have the same. Devices need one of their own.
Nodes may be set up far apart, so they cannot agree on one. But their mesh addresses differ
already, and the range follows from that: 10.77.3.7 takes 10.131.7.0/24. If that is in use, the
node draws another.
"""

import random
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.host import servers
from dsdvd.setup import lockout, settings
from dsdvd.setup.host import ip
from dsdvd.setup.values import PRIVATE

# Few nodes' addresses lead to the first, and Docker reaches the second last.
_SPARE = [IPv4Network(one) for one in ("10.192.0.0/10", "172.28.0.0/14", "192.168.128.0/17")]
_DRAWS = 64
_CLIENTS = [
    IPv4Network(f"{net}.0/24") for net in ("192.168.77", "192.168.177", "172.31.77", "10.177.77")
]


def for_clients(config: Mapping[str, Any], taken: Iterable[IPv4Network]) -> IPv4Network:
    routed = (route["dst"] for route in ip("-4", "route"))
    used = [*taken, *parsed((*routed, *settings.listed(config, "mesh_prefix")))]
    for network in _CLIENTS:
        if not any(other.prefixlen > 7 and other.overlaps(network) for other in used):
            return network
    tried = ", ".join(map(str, _CLIENTS))
    raise CommandError(f"the clients' network would overlap another, as any of {tried} would")


def _candidates(node: IPv4Address) -> Iterator[IPv4Network]:
    *_, third, fourth = node.packed
    yield IPv4Network(f"10.{128 + third % 128}.{fourth}.0/24")
    draws = random.Random(int(node))  # So that a dry run tells the truth.
    for spare in _SPARE:
        for number in draws.sample(range(spare.num_addresses // 256), _DRAWS):
            yield IPv4Network((spare[256 * number], 24))


def for_devices(node: IPv4Address, used: Collection[IPv4Network]) -> IPv4Network:
    for network in _candidates(node):
        if not any(map(network.overlaps, used)):
            return network
    raise CommandError("found no free range for the devices: name one with --devices-range")


def left_behind(present: IPv4Network) -> list[IPv4Network]:
    """What it clashes with may be far wider, and unknown here. So it moves to the next block."""
    *earlier, last = PRIVATE
    for at, block in enumerate(earlier, 1):
        if block.overlaps(present):
            return earlier[:at]
    return [last, present]


def in_use(config: Mapping[str, Any]) -> dict[IPv4Network, str]:
    """What devices must keep clear of, each with words for what has it."""
    routes = ip("-4", "route", "show", "table", "all")
    links = ip("-4", "address", "show")
    found = [
        *((str(network), "a range that nodes give their clients") for network in _CLIENTS),
        *((peer, f"{peer}, which is connected to this node") for peer in lockout.peers()),
        *((str(server), f"the name server {server}") for server in servers.configured()[0]),
        *((route["dst"], f"the route to {route['dst']}") for route in routes),
        *(
            (f"{one['local']}/{one['prefixlen']}", f"the network on {link['ifname']}")
            for link in links
            for one in link.get("addr_info", [])
        ),
        *(
            (prefix, f"{prefix} in the config's {key}")
            for key in ("mesh_prefix", "announce")
            for prefix in settings.listed(config, key)
        ),
    ]
    return {
        network: way for text, way in found for network in parsed([text]) if network.prefixlen > 7
    }


def parsed(prefixes: Iterable[str]) -> Iterator[IPv4Network]:
    """Passes over IPv6, and `ip`'s word "default"."""
    for prefix in prefixes:
        with suppress(ValueError):
            yield IPv4Network(prefix.strip(), strict=False)
