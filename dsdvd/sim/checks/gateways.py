"""Records each time that a node's packets begin to leave by another gateway."""

from typing import NamedTuple

from dsdvd.protocol.addresses import Prefix
from dsdvd.sim.checks.reachability import origins_reached, path_costs
from dsdvd.sim.world.network import Network


class Move(NamedTuple):
    at: float
    node: int
    gateway: int


class GatewayMonitor:
    def __init__(self, network: Network, prefix: Prefix) -> None:
        self._network, self._prefix = network, prefix
        self._passes_on, network.on_change = network.on_change, self._routes_changed
        self.gateways: dict[int, int] = {}  # The last that each node's packets reached.
        self.moves: list[Move] = []
        self._look()

    def _routes_changed(self, node: int, prefixes: list[Prefix]) -> None:
        self._passes_on(node, prefixes)
        if self._prefix in prefixes:
            self._look()

    def _look(self) -> None:
        network = self._network
        routed = path_costs(network, self._prefix)
        for node, gateway in origins_reached(network, self._prefix, routed).items():
            if self.gateways.setdefault(node, gateway) != gateway:
                self.gateways[node] = gateway
                self.moves.append(Move(network.clock.now, node, gateway))
