"""The ARP probes that a daemon sends, and that its neighbours' kernels answer.

A daemon gives its kernel the neighbours' hardware addresses, so the kernel itself asks for none.
"""

from collections.abc import Callable
from dataclasses import dataclass

from dsdvd.protocol.airtime import PROBE_SIZE
from dsdvd.sim.world.medium import ARP, ETHERNET_HEADER
from dsdvd.sim.world.network import Network


@dataclass
class Prober:
    """`peer` finds another node's prober, and `on_answer` is told who has answered."""

    _network: Network
    _node: int
    _peer: Callable[[int], "Prober"]
    _on_answer: Callable[[int], None]

    def probe(self, neighbor: int, padding: int) -> None:
        self._transmit(neighbor, PROBE_SIZE[4] + padding, self._peer(neighbor)._asked)

    def _transmit(self, neighbor: int, size: int, deliver: Callable[[int], None]) -> None:
        node = self._node
        self._network.totals.probe_bytes += ETHERNET_HEADER + size
        self._network.medium.send(
            node, [neighbor], lambda *_: deliver(node), unicast=True, size=size, kind=ARP
        )

    def _asked(self, neighbor: int) -> None:
        if self._network.medium.powered[self._node]:
            self._transmit(neighbor, PROBE_SIZE[4], self._peer(neighbor)._on_answer)
            self._network.nodes[self._node].saw_frame(neighbor)
