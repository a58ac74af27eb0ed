"""Where the kernel would really send a packet."""

import json
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import NamedTuple, TypeAlias

from dsdvd.client.control import Json
from dsdvd.doctor.findings import require_tool

Ip: TypeAlias = IPv4Address | IPv6Address
Network: TypeAlias = IPv4Network | IPv6Network


class End(NamedTuple):
    """A host, and the interface that it lies behind. None is this node itself."""

    interface: str | None
    address: Ip


def look_up(targets: Iterable[Ip], sender: End | None = None, mark: int = 0) -> dict[Ip, Json]:
    """The answers for this node's own packets, or for `sender`'s. Refused targets are left out."""
    origin = f" from {sender.address} iif {sender.interface} mark {mark}" if sender else ""
    batch = "".join(f"route get {target}{origin}\n" for target in targets)
    output = require_tool("ip", "-json", "-force", "-batch", "-", text=batch, lenient=True)
    answers = [one for line in output.splitlines() if line for one in json.loads(line)]
    return {ip_address(answer["dst"]): answer for answer in answers}


def listing(family: int, *words: str) -> list[Json]:
    """The rows of an `ip` command, with numbers for the names of tables."""
    output = require_tool("ip", f"-{family}", "-json", "-Numeric", *words, lenient=True)
    try:
        return list(json.loads(output))
    except ValueError:  # As for a table that does not exist.
        return []
