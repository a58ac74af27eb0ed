"""The kernel's neighbour table, as the daemon configures it.

Only a neighbour that is sent unicast frames gets probed. One whose hardware address is known is
probed by unicast while frames keep flowing; any other is asked by broadcast while frames wait.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from dsdvd.sim.medium import ARP, ETHERNET_HEADER
from dsdvd.sim.network import Network

REACHABLE_TIME = (0.075, 0.225)
PROBE_INTERVAL = 0.05
PROBES = 60
BROADCAST_PROBES = 16
FRAME_SIZE = 42
_MAX_WAITING = 100

Notice: TypeAlias = Literal["started", "answered", "failed", "seen"]


@dataclass(slots=True)
class _Entry:
    resolved: bool = False
    reachable_until: float = 0.0
    probing: bool = False
    round: int = 0  # Tells the current probe timer from earlier ones.
    waiting: deque[tuple[Callable[..., None], tuple[Any, ...]]] = field(
        default_factory=lambda: deque(maxlen=_MAX_WAITING)
    )


class NeighborTable:
    """`peer` finds another node's table, and `notify` stands for netlink."""

    def __init__(
        self,
        network: Network,
        node: int,
        peer: Callable[[int], "NeighborTable"],
        notify: Callable[[Notice, int], None],
    ) -> None:
        self.network = network
        self.clock = network.clock
        self.medium = network.medium
        self.node = node
        self.peer = peer
        self.notify = notify
        self.rng = network.rng(f"kernel {node}")
        self.entries: dict[int, _Entry] = {}

    def send(self, neighbor: int, transmit: Callable[..., None], *args: Any) -> None:
        """Calls `transmit(*args)` now, or once the neighbour's hardware address is known."""
        entry = self._entry(neighbor)
        if entry.resolved:
            transmit(*args)
        else:
            entry.waiting.append((transmit, args))
        if not entry.probing and self.clock.now >= entry.reachable_until:
            entry.probing = True
            entry.round += 1
            self.clock.after(0, self._probe, neighbor, entry, entry.round, 0)

    def saw_frame(self, neighbor: int) -> None:
        entry = self.entries.get(neighbor)
        if entry and entry.probing:
            self.notify("seen", neighbor)

    def _entry(self, neighbor: int) -> _Entry:
        return self.entries.get(neighbor) or self.entries.setdefault(neighbor, _Entry())

    def _probe(self, neighbor: int, entry: _Entry, round_: int, sent: int) -> None:
        if not entry.probing or entry.round != round_ or self.entries.get(neighbor) is not entry:
            return
        if sent >= (PROBES if entry.resolved else BROADCAST_PROBES):
            del self.entries[neighbor]
            self.notify("failed", neighbor)
            return
        self._transmit(neighbor, self.peer(neighbor)._asked, unicast=entry.resolved)
        self.clock.after(PROBE_INTERVAL, self._probe, neighbor, entry, round_, sent + 1)
        if not sent and entry.resolved:
            self.notify("started", neighbor)

    def _transmit(self, neighbor: int, deliver: Callable[[int], None], *, unicast: bool) -> None:
        self.network.totals.probe_bytes += FRAME_SIZE
        node, size = self.node, FRAME_SIZE - ETHERNET_HEADER
        self.medium.send(
            node, [neighbor], lambda *_: deliver(node), unicast=unicast, size=size, kind=ARP
        )

    def _asked(self, neighbor: int) -> None:
        if self.medium.powered[self.node]:
            self._resolve(self._entry(neighbor))
            self._transmit(neighbor, self.peer(neighbor)._answered, unicast=True)
            self.saw_frame(neighbor)

    def _answered(self, neighbor: int) -> None:
        entry = self.entries.get(neighbor)
        if entry and entry.probing:
            entry.probing = False
            entry.reachable_until = self.clock.now + self.rng.uniform(*REACHABLE_TIME)
            self._resolve(entry)
            self.notify("answered", neighbor)

    def _resolve(self, entry: _Entry) -> None:
        entry.resolved = True
        while entry.waiting:
            transmit, args = entry.waiting.popleft()
            transmit(*args)
