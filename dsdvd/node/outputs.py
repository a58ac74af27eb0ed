"""What a node hands to its driver, besides the router's own routes and events."""

from typing import NamedTuple

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.events import NextHop


class Datagram(NamedTuple):
    """For one neighbour on an interface, or for all of them if `to` is None."""

    interface: str
    to: Address | None
    data: bytes


class LinkProbe(NamedTuple):
    """An ARP request or neighbour solicitation, with `padding` bytes added."""

    hop: NextHop
    mac: bytes
    padding: int


class NeighborEntry(NamedTuple):
    """For the kernel's neighbour table: this address is reachable at `mac`."""

    hop: NextHop
    mac: bytes


class Receipt(NamedTuple):
    """What became of a datagram, and of any held ones that it released.

    `tolerated` is why it would have been rejected, were a key required.
    """

    rejected: str | None = None
    tolerated: str | None = None
    authentic: bool = False
    malformed: bool = False
    bad_records: int = 0
