"""What a node hands to its driver, besides the router's own routes and events."""

from collections.abc import Sequence
from typing import NamedTuple

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.events import NextHop
from dsdvd.wire.auth_peers import Arrival


class Datagram(NamedTuple):
    """For one neighbour on an interface, or for all of them if `to` is None.

    One with a `mac` must go straight there, past the kernel's neighbour table: it is for a sender
    that has yet to prove itself, and whose word must not redirect anyone's traffic.
    """

    interface: str
    to: Address | None
    data: bytes
    mac: bytes | None = None


class LinkProbe(NamedTuple):
    """An ARP request or neighbour solicitation, with `padding` bytes added."""

    hop: NextHop
    mac: bytes
    padding: int


class NeighborEntry(NamedTuple):
    """For the kernel's neighbour table: this address is reachable at `mac`, or else is gone."""

    hop: NextHop
    mac: bytes | None


class Receipt(NamedTuple):
    """What became of a datagram, and of any held ones that it released.

    `tolerated` is why it would have been rejected, were a key required. `authentic` holds
    those that a key has vouched for.
    """

    rejected: str | None = None
    tolerated: str | None = None
    authentic: Sequence[Arrival] = ()
    malformed: bool = False
    bad_records: int = 0
