"""What is known about one interface, and about one neighbour on it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dsdvd.protocol.addresses import Address, Destination, Prefix
from dsdvd.protocol.airtime import USUAL_MTU, Budget
from dsdvd.protocol.core.link import Link
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import HOP_COST
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.timing import Timing


class Offer(NamedTuple):
    """A neighbour's route; `born_at` is when its sequence number was issued, on our clock."""

    sequence: int
    hops: int
    cost: int
    born_at: float


@dataclass(slots=True, eq=False)
class Interface:
    name: str
    address: Address
    budget: Budget
    timing: Timing
    cost: int = HOP_COST
    hello_interval: float | None = None
    kernel_probes: bool = False  # The driver can probe by ARP or neighbour discovery.
    counter: int = 0  # Of broadcasts.
    mtu: int = USUAL_MTU
    counted_at: float = -NEVER
    neighbors: int = 0  # Those that share its channel.


class Peer(NamedTuple):
    """What a neighbour's software can do."""

    dates_numbers: bool  # It gives their ages, and jumps past its own old ones after a restart.
    counts_broadcasts: bool
    says_hello: bool  # It also answers probes and requests, and numbers its updates.
    takes_nacks: bool


NS3_PEER = Peer(False, False, False, False)
CLASSIC_PEER = Peer(True, True, False, False)
FIRST_RELEASE_PEER = Peer(True, True, True, False)
DEFAULT_PEER = Peer(True, True, True, True)


@dataclass(slots=True)
class SyncState:
    """How far our copy of a neighbour's table has come, and its copy of ours."""

    complete: bool = False  # We have had its whole table at least once.
    adopting: bool = True
    stale: set[Destination] = field(default_factory=set)  # Offers of its previous run.
    retracted: set[Prefix] = field(default_factory=set)  # Of routes by it that we have adopted.
    head: int = 0  # Its newest serial,
    urgent: int = 0  # the newest that should not wait,
    learnt: int = 0  # the newest at the latest update that we took in,
    synced: int = 0  # and up to where we have every change.
    ahead: list[tuple[int, int]] = field(default_factory=list)  # Ranges that we have beyond that.
    regressions: int = 0
    behind_since: float = NEVER
    catch_up_at: float = NEVER
    catch_ups: int = 0

    acked: int = 0  # Up to where it has every change of ours.
    swept: bool = False  # It has dropped whatever only our earlier run offered.

    @property
    def in_sync(self) -> bool:
        return self.synced >= self.head


@dataclass(slots=True, eq=False)
class Neighbor:
    hop: NextHop
    interface: Interface
    identity: Address  # A destination of its own.
    peer: Peer
    instance: int
    heard_at: float
    link: Link
    sync: SyncState = field(default_factory=SyncState)
    offers: dict[Destination, Offer] = field(default_factory=dict)
    declined: set[Destination] = field(default_factory=set)  # Some that our filter refused.
    mtu: int | None = None
    routes: int = 0  # How many entries have it as their next hop.
    previous_instance: int | None = None
    restarted_at: float = -NEVER
    wake_at: float = NEVER
