"""Whether a daemon reads a link's steady loss as what it is."""

import statistics
import time

from dsdvd.client.control import Client
from dsdvd.lab.namespaces import LabError
from dsdvd.lab.node import Node
from dsdvd.lab.waiting import paced
from dsdvd.topology.model import Link, Topology
from tools.bench.trial import Trial, Values

LOSSES = (10, 30, 50)  # percent
NODES = 60  # ten pairs for each loss, since one link sends too few hellos for a tight mean
_GRACE, _INTERVAL, _POLLS = 60, 5, 48


def readings(trial: Trial) -> Values:
    links = [Link(a, a + 1) for a in range(0, NODES, 2)]
    with trial.settled(Topology([str(n) for n in range(NODES)], links), 60) as lab:
        pairs = list(zip(lab.nodes[::2], lab.nodes[1::2], strict=True))
        groups = {loss: pairs[n :: len(LOSSES)] for n, loss in enumerate(LOSSES)}
        lab.air.set_links(
            (a, b, loss / 100, loss / 100) for loss, group in groups.items() for a, b in group
        )
        time.sleep(_GRACE)
        polled: dict[int, list[float | None]] = {loss: [] for loss in LOSSES}
        for _ in paced(_INTERVAL, _POLLS):
            for loss, group in groups.items():
                polled[loss] += [_quality(node) for pair in group for node in pair]
        return summarize(polled)


def summarize(polled: dict[int, list[float | None]]) -> Values:
    """From the qualities read at each loss. None is a poll that found no figure."""
    values: Values = {}
    for loss, polls in polled.items():
        if not (qualities := [quality for quality in polls if quality is not None]):
            raise LabError(f"no daemon gave a figure for a link that loses {loss}%")
        read = 100 * (1 - statistics.mean(qualities))
        values |= {
            f"read_{loss}": read,
            f"error_{loss}": abs(read - loss),
            f"missing_{loss}": 100 * (1 - len(qualities) / len(polls)),
        }
    return values


def _quality(node: Node) -> float | None:
    # dsdvctl would take longer to start than the polls are apart, for all the nodes.
    neighbors = Client(str(node.daemon.socket_path)).ask("neighbors").items
    return neighbors[0]["rx_quality"] if neighbors else None
