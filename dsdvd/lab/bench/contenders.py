"""The daemons under comparison, each with its default settings."""

import itertools
import signal
from dataclasses import dataclass
from pathlib import Path

from dsdvd.lab.daemons import Daemon
from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.peers import enable_forwarding, start_babeld, start_bird
from dsdvd.lab.waiting import wait_for

STATIC = "static"  # no daemon: what the link can carry at best
_BABEL_PORT = 6696


@dataclass(frozen=True, slots=True)
class Contender:
    label: str
    program: str
    arguments: tuple[str, ...] = ()

    @property
    def is_dsdvd(self) -> bool:
        return self.program == "dsdvd"

    @property
    def restart_signal(self) -> int:
        """What its service manager sends on a restart."""
        return signal.SIGUSR2 if self.is_dsdvd else signal.SIGTERM

    def launch(self, node: Node) -> Daemon:
        if self.is_dsdvd:
            return node.start(*self.arguments, wait=False)
        return start_bird(node) if self.program == "bird" else start_babeld(node, *self.arguments)

    def wait_ready(self, node: Node, interval: float = 0.1) -> None:
        if self.is_dsdvd:
            node.daemon.wait_ready(interval=interval)
        else:
            sockets = Path("/proc/thread-self/net/udp6")
            wait_for(
                lambda: f":{_BABEL_PORT:04X} " in node.call(sockets.read_text),
                f"{self.label} to listen",
                interval=interval,
            )

    def start(self, lab: Lab, *extra: str) -> list[Daemon]:
        if self.program == STATIC:
            _route_line(lab.nodes)
            return []
        if self.is_dsdvd:
            lab.start(*self.arguments, *extra)
            return [node.daemon for node in lab.nodes]
        daemons = [self.launch(node) for node in lab.nodes]
        for node in lab.nodes:
            self.wait_ready(node)
        return daemons


def _route_line(nodes: list[Node]) -> None:
    for node in nodes:
        enable_forwarding(node)
    for node, other in itertools.permutations(nodes, 2):
        hop = nodes[node.index + (1 if other.index > node.index else -1)]
        node.ip(f"route add {other.address} via {hop.address} dev wlan0 onlink")


CONTENDERS = {
    "dsdvd": Contender("dsdvd", "dsdvd"),
    "classic": Contender("dsdvd classic", "dsdvd", ("--profile", "classic")),
    "babeld": Contender("babeld", "babeld"),
    "babeld-h1": Contender("babeld -h 1", "babeld", ("-h", "1")),
    "bird": Contender("BIRD", "bird"),
    STATIC: Contender("static routes", STATIC),
}
