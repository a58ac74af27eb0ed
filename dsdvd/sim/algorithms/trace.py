"""DSDV nodes that print all that they say and do about some prefixes, to explain a failure."""

from dsdvd.node.node import Node
from dsdvd.protocol.addresses import Prefix, format_destination, origin_of, prefix_of
from dsdvd.protocol.events import UNREACHABLE, NeighborChanged, NextHop
from dsdvd.protocol.messages import Record, Request, Update
from dsdvd.protocol.settings import Settings
from dsdvd.sim.algorithms.dsdv import CODEC, DsdvNode, Frame
from dsdvd.sim.world.network import Network
from dsdvd.sim.world.scenario import Restart, node_of


class TracedNode(DsdvNode):
    def __init__(
        self, network: Network, index: int, settings: Settings, prefixes: list[Prefix]
    ) -> None:
        super().__init__(network, index, settings)
        self.prefixes = prefixes

    def start(self) -> None:
        self._say("starts")
        super().start()

    def stop(self, restart: Restart) -> None:
        self._say(f"stops ({restart.kind})")
        super().stop(restart)

    def _say(self, text: str) -> None:
        print(f"{self.clock.now:8.3f} node {self.index} {text}", flush=True)

    def _step(self, node: Node) -> None:
        known = len(self.events)
        super()._step(node)
        for _, event in self.events[known:]:
            if isinstance(event, NeighborChanged):
                neighbor = node_of(event.neighbor.address)
                self._say(f"has {neighbor} {'up' if event.up else 'down'}: {event.reason}")

    def _install(self, routes: dict[Prefix, NextHop | None]) -> None:
        for prefix in filter(routes.__contains__, self.prefixes):
            hop = routes[prefix]
            via = (
                "nobody"
                if hop is None
                else "UNREACHABLE"
                if hop == UNREACHABLE
                else node_of(hop.address)
            )
            self._say(f"ROUTES {format_destination(prefix)} via {via}")
        super()._install(routes)

    def _deliver(self, receiver: int, signal: float | None, frame: Frame) -> None:
        packet = CODEC.decode(frame.data).packet
        for message in packet.messages if self._peer(receiver).router else ():
            for item in message.records if isinstance(message, Update) else [message]:
                if not isinstance(item, Record | Request):
                    continue
                if prefix_of(item.destination) in self.prefixes:
                    subject = format_destination(item.destination)
                    if origin := origin_of(item.destination):
                        subject += f" of {node_of(origin)}"
                    verb = "tells" if isinstance(item, Record) else "asks"
                    cost = f" cost {item.cost}" if isinstance(item, Record) else ""
                    news = f"{subject} number {item.sequence}{cost} age {item.age:.2f}"
                    self._say(f"{verb} {receiver}: {news}")
        super()._deliver(receiver, signal, frame)
