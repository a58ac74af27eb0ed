"""What a router reports to whoever drives it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from dsdvd.protocol.addresses import Address, Destination


class NextHop(NamedTuple):
    interface: str
    address: Address


class KernelProbe(NamedTuple):
    """An ARP request or neighbour solicitation to unicast, with `padding` bytes added."""

    hop: NextHop
    padding: int = 0


# In place of a next hop: drop this prefix's packets, so that a shorter prefix cannot loop them.
UNREACHABLE = NextHop("", 0)


@dataclass(frozen=True, slots=True)
class NeighborChanged:
    neighbor: NextHop
    up: bool
    reason: str


@dataclass(frozen=True, slots=True)
class DuplicateAddress:
    """Two nodes claim this destination; `ours` if this node is one of them."""

    destination: Destination
    ours: bool


@dataclass(frozen=True, slots=True)
class LimitReached:
    limit: Literal["neighbors", "destinations", "requests"]


Event: TypeAlias = NeighborChanged | DuplicateAddress | LimitReached
