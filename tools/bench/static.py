"""Static routes, which show what a medium can carry at best."""

import itertools
from collections.abc import Sequence

from dsdvd.lab.node import Node
from dsdvd.lab.peers import enable_forwarding
from dsdvd.topology.model import Pair


def along_line(size: int) -> dict[Pair, int]:
    """The next hop for each (source, sink)."""
    return {(a, b): a + (1 if b > a else -1) for a, b in itertools.permutations(range(size), 2)}


def install(nodes: Sequence[Node], hops: dict[Pair, int]) -> None:
    for node in nodes:
        enable_forwarding(node)
        node.ip(
            *(
                f"route add {nodes[sink].address} via {nodes[hop].address} dev wlan0 onlink"
                for (source, sink), hop in hops.items()
                if source == node.index
            )
        )
