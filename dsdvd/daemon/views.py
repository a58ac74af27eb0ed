"""What the control socket and the metrics may see of a running daemon. Times are monotonic."""

from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from dsdvd.daemon.config.model import Config
from dsdvd.daemon.policy.plan import Plan
from dsdvd.daemon.tasks import Failure, SideTasks
from dsdvd.protocol.addresses import Address, Prefix
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import Event, NextHop
from dsdvd.protocol.queue import PacketQueue
from dsdvd.protocol.views import RouterView

InterfaceState: TypeAlias = Literal["up", "down", "missing", "no-address", "failed"]


@dataclass(frozen=True, slots=True)
class InterfaceView:
    name: str
    state: InterfaceState
    index: int | None
    mtu: int | None
    addresses: tuple[tuple[Address, int], ...]  # With their prefix lengths.
    families: tuple[int, ...]  # Those that are being routed on it.
    cost: float
    fast_liveness: bool
    error: str | None  # Why its socket would not open, or why the latest send failed.
    counters: Counter[str]
    budget: Budget


class TransmitQueue(NamedTuple):
    """`owner` and `driver` say whose queue it is, if shaping leaves it alone."""

    state: Literal["off", "idle", "measuring", "limiting", "owner", "driver"] = "off"
    delay: float | None = None
    rate: float | None = None  # The limit, in bits a second.


class Unreached(NamedTuple):
    """A node that has a route, and no working tunnel."""

    address: Address
    reason: str
    text: str


class TunnelView(NamedTuple):
    """With its defaults, it is down."""

    wireguard: str | None = None  # Whose: the kernel's, or wireguard-go.
    mtu: int | None = None
    peers: Collection[tuple[Address, bool]] = ()  # And whether a handshake has been answered.
    in_clear: Collection[Address] = ()  # Nodes that are not members yet.
    unreached: Collection[Unreached] = ()


class KernelView(NamedTuple):
    """`held` is an unreachable route; `queued` leaves a lost route's packets to the queue."""

    state: Literal["installed", "pending", "refused", "held", "queued", "absent"]
    error: str | None = None


class Capture(NamedTuple):
    """A route that is declined, as it would lead a tunnel's outer address into that tunnel."""

    prefix: Prefix
    interface: str
    address: Address


class KernelLookup(NamedTuple):
    """What the kernel does with a packet of this host's own."""

    to: Literal["link", "queue", "local", "nowhere"]
    interface: str | None = None
    gateway: Address = 0
    source: Address = 0
    table: int | None = None


@dataclass(slots=True)
class Rejection:
    reason: str
    count: int
    last_at: float


@dataclass(slots=True)
class Duplicate:
    ours: bool
    last_at: float


@dataclass(frozen=True, slots=True)
class RouteChanged:
    """The router's choice for a prefix; None is no route, and UNREACHABLE a lost one."""

    prefix: Prefix
    old: NextHop | None
    new: NextHop | None


@dataclass(frozen=True, slots=True)
class InterfaceChanged:
    name: str
    state: str


@dataclass(frozen=True, slots=True)
class GatewayChanged:
    family: int
    gateway: Address  # 0 for none.


DaemonEvent: TypeAlias = Event | RouteChanged | InterfaceChanged | GatewayChanged


class InquiryView(Protocol):
    def items(self, timeout: float) -> AsyncIterator[dict[str, Any]]: ...

    def result(self) -> dict[str, Any]: ...


class HistoryView(Protocol):
    """Its answers are JSON."""

    async def wait_ready(self, timeout: float) -> bool:
        """Whether it has read its file."""

    def nodes(self) -> list[dict[str, Any]]: ...

    def forget(self, address: Address) -> bool:
        """False unless that node is missing."""

    def inquire(self, address: Address | None, seconds: float) -> InquiryView: ...


class DaemonView(Protocol):
    config: Config
    started_at: float
    transmit_queues: dict[str, TransmitQueue]  # By interface. Shaping fills it in.
    history: HistoryView | None
    tunnel_view: Callable[[], TunnelView] | None  # While a private node's tunnel is up.
    tasks: SideTasks

    @property
    def counters(self) -> Counter[str]: ...

    @property
    def rejected(self) -> Mapping[NextHop, Rejection]:
        """The latest rejections whose datagrams were dropped."""

    @property
    def tolerated(self) -> Mapping[NextHop, Rejection]:
        """Those let in only because `auth` is optional."""

    @property
    def duplicates(self) -> Mapping[Address, Duplicate]: ...

    @property
    def routers(self) -> Mapping[int, RouterView]:
        """By address family, 4 or 6; only those in use."""

    @property
    def plans(self) -> Mapping[int, Plan]: ...

    @property
    def table_unused(self) -> bool:
        """Whether no rule leads to `kernel_table`."""

    @property
    def queue(self) -> PacketQueue[bytes]: ...

    @property
    def queue_off(self) -> str | None:
        """Why no packets are being queued, or None if they are."""

    @property
    def on_link_hosts(self) -> Mapping[Address, str]:
        """Hosts that answer on a link but have no mesh route, and their interfaces."""

    @property
    def state_error(self) -> str | None:
        """Why the state file could not be written, if it could not."""

    def interface_views(self) -> list[InterfaceView]: ...

    def budget(self, interface: str) -> Budget:
        """Its airtime, to which whoever sends on it must charge."""

    def mac_of(self, hop: NextHop) -> bytes | None: ...

    def is_mesh(self, interface: int) -> bool: ...

    def captures(self) -> list[Capture]: ...

    def kernel_view(self, prefix: Prefix) -> KernelView: ...

    def kernel_lookup(self, address: Address) -> KernelLookup: ...

    async def reload(self) -> None:
        """Raises ConfigError, with one line of cause and cure, and then changes nothing."""

    def unmet(self) -> Mapping[str, Failure]:
        """All that the config asks for and that is not in force, by part."""

    async def next_reload(self) -> None: ...

    async def next_change(self) -> None:
        """Until the daemon has next fitted itself to its config or its host."""

    def subscribe(self, listener: Callable[[DaemonEvent], None]) -> Callable[[], None]:
        """Returns the function that unsubscribes. Listeners must not block."""
