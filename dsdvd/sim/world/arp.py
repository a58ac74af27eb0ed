"""The ARP probes that a daemon sends, and that its neighbours' kernels answer.

A daemon gives its kernel the neighbours' hardware addresses, so the kernel itself asks for none.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from dsdvd.protocol.airtime import PROBE_SIZE
from dsdvd.sim.world.medium import ARP, ETHERNET_HEADER
from dsdvd.sim.world.network import Network

_PATIENCE = 0.08  # Before the daemon listens for any frame, and between one and the next.


@dataclass
class Prober:
    """`peer` finds another node's prober, and `on_answer` is told who has answered."""

    _network: Network
    _node: int
    _peer: Callable[[int], "Prober"]
    _on_answer: Callable[[int], None]
    _listen_at: dict[int, float] = field(default_factory=dict)

    def probe(self, neighbor: int) -> None:
        self._listen_at.setdefault(neighbor, self._network.clock.now + _PATIENCE)
        self._transmit(neighbor, self._peer(neighbor)._asked)

    def is_listening(self, neighbor: int) -> bool:
        """Whether the daemon would notice a frame from this neighbour now."""
        now = self._network.clock.now
        if listening := now >= self._listen_at.get(neighbor, now + 1):
            self._listen_at[neighbor] = now + _PATIENCE
        return listening

    def _transmit(self, neighbor: int, deliver: Callable[[int], None]) -> None:
        node, size = self._node, PROBE_SIZE[4]
        self._network.totals.probe_bytes += ETHERNET_HEADER + size
        self._network.medium.send(
            node, [neighbor], lambda *_: deliver(node), unicast=True, size=size, kind=ARP
        )

    def _asked(self, neighbor: int) -> None:
        if self._network.medium.powered[self._node]:
            self._transmit(neighbor, self._peer(neighbor)._answered)
            self._network.nodes[self._node].saw_frame(neighbor)

    def _answered(self, neighbor: int) -> None:
        self._listen_at.pop(neighbor, None)
        self._on_answer(neighbor)
