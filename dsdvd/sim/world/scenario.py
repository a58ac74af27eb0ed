"""What to simulate. Nodes are indexes into the topology, and times are seconds from the start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from dsdvd.protocol.addresses import Address, Prefix, parse_address
from dsdvd.topology.model import Topology
from dsdvd.topology.movement import Movement
from dsdvd.topology.terrain import Terrain

FIRST_ADDRESS = parse_address("10.0.0.1")
MIN_DOWNTIME = 0.5  # What starting a process takes.
PACKET_SIZE = 128


def node_address(node: int, changes: int = 0) -> Address:
    """Each change of a radio's address adds one to the first byte."""
    return FIRST_ADDRESS + node + (changes << 24)


def node_of(address: Address) -> int:
    return (address - FIRST_ADDRESS) & 0xFF_FFFF


@dataclass(frozen=True, slots=True)
class Channel:
    """A frame takes `delay` plus up to `jitter`; a reordered one, up to `reorder_delay` more."""

    delay: float = 0.002
    jitter: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    reorder_delay: float = 0.05


@dataclass(frozen=True, slots=True)
class Wifi:
    """A shared 802.11g channel. `fading` is Nakagami's m, or 0 for none.

    `bitrate` fixes the Mbit/s of unicast frames. With `by_distance` the topology's positions are
    metres and set the signal strength; otherwise the losses of its links do. `terrain` adds walls,
    unequal aerials and fades that last, all drawn from `seed`. `range` sets the transmit power,
    so that the mean signal is just strong enough at that many metres.
    """

    fading: float = 3.0
    bitrate: float | None = None
    by_distance: bool = True
    terrain: Terrain | None = None
    seed: int = 0
    range: float | None = None


@dataclass(frozen=True, slots=True)
class Cut:
    """The link goes silent, or just lossy or one-way if other losses are given."""

    at: float
    a: int
    b: int
    loss_ab: float = 1.0
    loss_ba: float = 1.0


@dataclass(frozen=True, slots=True)
class Mend:
    """The link is as the topology has it again."""

    at: float
    a: int
    b: int


# cold: the power fails. warm: the daemon dies and the kernel forwards on. clean: it says goodbye.
RestartKind: TypeAlias = Literal["cold", "warm", "clean"]


@dataclass(frozen=True, slots=True)
class Restart:
    """With an infinite `downtime` the node never returns."""

    at: float
    node: int
    kind: RestartKind = "cold"
    downtime: float = MIN_DOWNTIME
    keep_sequence: bool = True


@dataclass(frozen=True, slots=True)
class Announce:
    at: float
    node: int
    prefix: Prefix


@dataclass(frozen=True, slots=True)
class Withdraw:
    at: float
    node: int
    prefix: Prefix


@dataclass(frozen=True, slots=True)
class Flap:
    """The radio is down for a while. One that was `removed` returns with a new MAC address."""

    at: float
    node: int
    downtime: float
    removed: bool = False


@dataclass(frozen=True, slots=True)
class NewMac:
    """The radio's MAC address changes, while its link stays up."""

    at: float
    node: int


@dataclass(frozen=True, slots=True)
class NewAddress:
    """The radio's address changes. The node keeps its first one too, as if on its loopback."""

    at: float
    node: int


@dataclass(frozen=True, slots=True)
class Stall:
    """The daemon is not run for a while, or until its host changes; datagrams wait for it."""

    at: float
    node: int
    downtime: float


Fault: TypeAlias = Cut | Mend | Restart | Announce | Withdraw | Flap | NewMac | NewAddress | Stall


@dataclass(frozen=True, slots=True)
class Flow:
    """`rate` packets a second. Without `ends`, each packet goes between a new random pair."""

    ends: tuple[int, int] | None
    rate: float = 4.0
    start: float = 0.0
    stop: float = math.inf
    size: int = PACKET_SIZE  # With the IP header.


@dataclass(frozen=True, slots=True)
class Transfer:
    """As much as TCP can carry from the first of `ends` to the second."""

    ends: tuple[int, int]
    start: float = 0.0
    stop: float = math.inf


@dataclass(frozen=True, slots=True)
class Scenario:
    """Nodes start at random within `start_spread`. `movement` replaces the topology's links."""

    topology: Topology
    duration: float = 120.0
    seed: int = 0
    faults: Sequence[Fault] = ()
    flows: Sequence[Flow] = ()
    channel: Channel | Wifi = Channel()
    movement: Movement | None = None
    movement_loss: float = 0.0  # On the links that movement makes.
    start_spread: float = 1.0
    first_sequence: int = 0
    transfers: Sequence[Transfer] = ()
    airtime_from: float = 0.0  # When the report's window for airtime opens.
    start_interval: float = 0.0  # Each node starts this much later than the one before.
    keyed: bool = False  # Whether DSDV nodes share a key.
