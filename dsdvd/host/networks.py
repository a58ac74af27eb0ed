"""The addresses and subnets that the host has just now."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_network
from ipaddress import ip_interface as parse
from typing import Any, TypeAlias

from dsdvd.host.programs import run
from dsdvd.host.roles import Network, Roles

Ip: TypeAlias = IPv4Address | IPv6Address
Address: TypeAlias = IPv4Interface | IPv6Interface

_WIDEST_LAN = {4: 8, 6: 16}  # Anything wider stands in for a default route.


@dataclass(frozen=True)
class Networks:
    addresses: Mapping[str, Sequence[Address]] = field(default_factory=dict)
    lans: Sequence[Network] = ()  # Known only while they are to be closed.

    def on(self, *interfaces: str) -> set[Ip]:
        return {one.ip for name in interfaces for one in self.addresses.get(name, ())}


def read(roles: Roles) -> Networks:
    addresses, lans = {}, list[Network]()
    for link in _ip("address"):
        rows = [row for row in link.get("addr_info", ()) if "local" in row]
        addresses[link["ifname"]] = [parse(f"{row['local']}/{row['prefixlen']}") for row in rows]
        if roles.closes_lan and link["ifname"] not in ("lo", *roles.inside):
            lans += _subnets(rows)
            # A tunnel's routes, in contrast, may be the Internet in pieces.
            if "BROADCAST" in link["flags"] and rows:
                lans += _routed(link["ifname"])
    return Networks(addresses, [lan for lan in lans if lan.prefixlen >= _WIDEST_LAN[lan.version]])


def _subnets(rows: Sequence[Mapping[str, Any]]) -> Iterator[Network]:
    for row in rows:
        # DHCPv6 gives a /128, in a LAN that is a /64.
        length = min(row["prefixlen"], 64)
        for key in {"local", "address"} & row.keys():  # The second is a point-to-point peer.
            yield ip_network(f"{row[key]}/{length}", strict=False)


def _routed(interface: str) -> Iterator[Network]:
    for family in ("-4", "-6"):
        for route in _ip(family, "route", "show", "dev", interface):
            if router := route.get("gateway"):
                yield ip_network(router)
            if route["dst"] != "default":
                network = ip_network(route["dst"])
                # DHCP clients and VPNs add routes to single hosts on the Internet.
                if network.num_addresses > 1 or not router:
                    yield network


def _ip(*words: str) -> list[dict[str, Any]]:
    return list(json.loads(run("ip", "-json", *words) or "[]"))
