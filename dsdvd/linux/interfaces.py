"""The host's interfaces and their addresses."""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple

from dsdvd.protocol.addresses import Address, Prefix, network_of, parse_address

_UP, _CARRIER = 0x1, 0x10000
_UNUSABLE = 0x48  # Duplicate detection has failed, or is not done.
_PERMANENT = 0x80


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


def _is_running(flags: int) -> bool:
    return flags & (_UP | _CARRIER) == _UP | _CARRIER


def parse_link_event(body: bytes) -> tuple[int, bool]:
    """The interface's index, and whether it is up with a carrier."""
    index, flags = struct.unpack_from("=4xII", body)
    return index, _is_running(flags)


class Interfaces:
    """Raises OSError on failure."""

    def __init__(self) -> None:
        import pyroute2  # Slow to load, and checking a config needs only the types above.

        self._netlink = pyroute2.AsyncIPRoute()
        self._error: type[Exception] = pyroute2.NetlinkError

    def close(self) -> None:
        self._netlink.close()

    async def scan(self) -> dict[str, Interface]:
        try:
            links = [link async for link in await self._netlink.get_links()]
            addresses = [entry async for entry in await self._netlink.get_addr()]
        except self._error as error:
            raise OSError(*error.args) from error
        found = {}
        for link in links:
            mac = link.get("address") or ""
            found[link["index"]] = Interface(
                link.get("ifname"),
                link["index"],
                link.get("mtu"),
                bytes.fromhex(mac.replace(":", "")) if len(mac) == 17 else b"",
                bool(link["flags"] & _UP),
                _is_running(link["flags"]),
            )
        for entry in addresses:
            if entry["index"] not in found or entry["flags"] & _UNUSABLE:
                continue
            try:
                address = parse_address(entry.get("local") or entry.get("address"))
            except ValueError:
                continue  # Not an IP address.
            dynamic = not entry["flags"] & _PERMANENT
            found[entry["index"]].addresses.append(Assigned(address, entry["prefixlen"], dynamic))
        return {interface.name: interface for interface in found.values()}

    async def bring_up(self, index: int, mtu: int) -> None:
        try:
            await self._netlink.link("set", index=index, mtu=mtu, state="up")
        except self._error as error:
            raise OSError(*error.args) from error
