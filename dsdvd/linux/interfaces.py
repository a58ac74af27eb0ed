"""The host's interfaces and their addresses."""

from dataclasses import dataclass, field
from typing import NamedTuple

from pyroute2.iproute import AsyncIPRoute
from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_DADFAILED, IFA_F_PERMANENT, IFA_F_TENTATIVE
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_NOARP, IFF_POINTOPOINT, IFF_UP

from dsdvd.protocol.addresses import Address, Prefix, network_of, parse_address

USERSPACE_TUNNELS = ("tun", "wireguard", "ovpn", "ovpn-dco")  # Or driven from there.
_KERNEL_TUNNELS = "vxlan geneve gre gretap ip6gre ip6gretap ipip sit ip6tnl vti vti6 xfrm"
TUNNELS = frozenset([*USERSPACE_TUNNELS, *_KERNEL_TUNNELS.split()])


class Assigned(NamedTuple):
    address: Address
    length: int
    dynamic: bool = False  # From DHCP or a router advertisement.

    @property
    def network(self) -> Prefix:
        return network_of(self.address, self.length)


@dataclass(frozen=True, slots=True)
class Interface:
    name: str
    index: int
    mtu: int = 1500
    mac: bytes = b""
    enabled: bool = True
    running: bool = True
    addresses: list[Assigned] = field(default_factory=list)
    arp: bool = True
    point_to_point: bool = False
    port_of: str | None = None  # The bridge or bond that takes all its frames.
    tentative: list[Address] = field(default_factory=list)  # IPv6 is still looking for a twin.
    kind: str | None = None  # As in `ip link add type KIND`.

    @property
    def tunnel(self) -> bool:
        return self.kind in TUNNELS


def is_running(flags: int) -> bool:
    """Up, and with a carrier."""
    return bool(flags & IFF_UP and flags & IFF_LOWER_UP)


class Interfaces:
    """Raises OSError on failure."""

    def __init__(self) -> None:
        self._netlink = AsyncIPRoute()

    def close(self) -> None:
        self._netlink.close()

    async def scan(self) -> dict[str, Interface]:
        try:
            links = [link async for link in await self._netlink.get_links()]
            addresses = [entry async for entry in await self._netlink.get_addr()]
        except NetlinkError as error:
            raise OSError(*error.args) from error
        found, names = {}, {link["index"]: link.get("ifname") for link in links}
        for link in links:
            mac, master = link.get("address") or "", names.get(link.get("master"))
            found[link["index"]] = Interface(
                link.get("ifname"),
                link["index"],
                link.get("mtu"),
                bytes.fromhex(mac.replace(":", "")) if len(mac) == 17 else b"",
                bool(link["flags"] & IFF_UP),
                is_running(link["flags"]),
                arp=not link["flags"] & (IFF_NOARP | IFF_POINTOPOINT),
                point_to_point=bool(link["flags"] & IFF_POINTOPOINT),
                port_of=master
                if master and link.get(("linkinfo", "slave_kind")) != "vrf"
                else None,
                kind=link.get(("linkinfo", "kind")),
            )
        for entry in addresses:
            if entry["index"] not in found or entry["flags"] & IFA_F_DADFAILED:
                continue
            try:
                address = parse_address(entry.get("local") or entry.get("address"))
            except ValueError:
                continue  # Not an IP address.
            interface, dynamic = found[entry["index"]], not entry["flags"] & IFA_F_PERMANENT
            if entry["flags"] & IFA_F_TENTATIVE:
                interface.tentative.append(address)
            else:
                interface.addresses.append(Assigned(address, entry["prefixlen"], dynamic))
        return {interface.name: interface for interface in found.values()}

    async def bring_up(self, index: int, mtu: int) -> None:
        try:
            await self._netlink.link("set", index=index, mtu=mtu, state="up")
        except NetlinkError as error:
            raise OSError(*error.args) from error
