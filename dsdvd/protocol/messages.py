"""What routers say to each other. `dsdvd.wire` turns these into datagrams."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from dsdvd.protocol.addresses import Address, Destination
from dsdvd.protocol.airtime import USUAL_MTU

HOP_COST = 16  # Costs are whole numbers, in sixteenths of a clean hop.
MAX_HOPS = 4095
INFINITY = 1 << 24
STANDBY_COST = 100_000 * HOP_COST  # Added once, by the first node that uses another origin.
COUNTER_MASK = 0xFFFF
OLD = float("inf")  # The age of a sequence number issued too long ago to matter.


class Record(NamedTuple):
    """One route as its sender holds it: a node lists itself at 0 hops.

    An odd `sequence` means unreachable, with `hops` 0 and `cost` INFINITY. `age` is the seconds
    since the destination issued that number.
    """

    destination: Destination
    sequence: int
    hops: int
    cost: int
    age: float = 0.0


@dataclass(frozen=True, slots=True)
class Update:
    """Routes, either unnumbered (`head` 0, the classic profile) or a range of a change log.

    A numbered update holds every route whose latest change has a serial in (`after`, `upto`],
    and `head` is the sender's newest serial. `serials` runs parallel to `records` so that a codec
    can split the range; it is not transmitted.
    """

    records: Sequence[Record]
    after: int = 0
    upto: int = 0
    head: int = 0
    serials: Sequence[int] = field(default=(), compare=False)


@dataclass(frozen=True, slots=True)
class Hello:
    """The sender is alive, and will broadcast again within `interval` seconds.

    `heard` gives, for some neighbours, the percentage of their broadcasts that arrive; 0 declares
    that link dead. `uptime` is OLD unless the sender has just started. `adopting` says that it
    still forwards by routes of an earlier run which it cannot advertise yet.

    The rest is there only with `takes_nacks`, which 1.0.0 does not set. `urgent` is the serial of
    its latest change that should not wait, `identity` one of its destinations if its source
    address is none, `loaded` says that it is sending much data, and `mtu` is its interface's.
    `unsure` are those of `heard` whose percentage rests on few samples.
    """

    interval: float
    head: int
    heard: Sequence[tuple[Address, int]] = ()
    uptime: float = OLD
    adopting: bool = False
    takes_nacks: bool = False
    urgent: int = 0
    identity: Address = 0
    loaded: bool = False
    mtu: int = USUAL_MTU
    unsure: frozenset[Address] = frozenset()


@dataclass(frozen=True, slots=True)
class Probe:
    """Asks one neighbour for an Answer, which proves the link in both directions."""

    token: int


@dataclass(frozen=True, slots=True)
class Answer:
    """`synced` is how much of the prober's change log the sender has."""

    token: int
    synced: int


@dataclass(frozen=True, slots=True)
class CatchUp:
    """Asks one neighbour to unicast its changes in (`after`, `upto`]; `upto` 0 is the newest."""

    after: int
    upto: int = 0


@dataclass(frozen=True, slots=True)
class Nack:
    """The same, but riding a broadcast, and answered by one that serves all who missed them."""

    neighbor: Address
    after: int
    upto: int = 0


@dataclass(frozen=True, slots=True)
class Request:
    """Asks for a route with at least this sequence number; forwarded up to `ttl` times.

    `age` is OLD unless the requester has seen this very number in use. The answer to a `patient`
    one may ride hellos.
    """

    destination: Destination
    sequence: int
    ttl: int
    age: float = OLD
    patient: bool = False


@dataclass(frozen=True, slots=True)
class Goodbye:
    """The sender has stopped forwarding."""


Message: TypeAlias = Update | Hello | Probe | Answer | CatchUp | Nack | Request | Goodbye


class Packet(NamedTuple):
    """Messages from one run (`instance`) of a router.

    `counter` is the number of broadcasts so far on this interface, modulo 2**16. `counted` marks
    the datagram that raised it, so that receivers can measure loss.
    """

    instance: int
    counter: int
    counted: bool
    messages: Sequence[Message]


class Outgoing(NamedTuple):
    """A packet for one neighbour on an interface, or for all of them if `to` is None."""

    interface: str
    to: Address | None
    packet: Packet
