"""A node midway between two gateways: how often its packets change gateway, and how soon."""

import contextlib
import itertools
import random
import time
from collections.abc import Iterator
from dataclasses import replace

from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.traffic import Flow
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tools.bench.trial import Trial, Values

HOUR = 3600
_INTERNET = "203.0.113.9"
_RESTART_GAP = 120
_SLOW_START = 12  # seconds, as on a Pi Zero


def steady(trial: Trial) -> Values:
    """Every link loses a tenth, and one node after another restarts."""
    with _between_gateways(trial, loss=0.1, rate=5) as (lab, flows):
        began = time.monotonic()
        for turn, node in zip(range(HOUR // _RESTART_GAP), itertools.cycle(lab.nodes)):
            trial.daemons[node.index].stop(trial.contender.restart_signal)
            time.sleep(_SLOW_START * (turn % 2))
            _launch(trial, lab, node)
            time.sleep(max(0.0, began + (turn + 1) * _RESTART_GAP - time.monotonic()))
        arrivals = sorted((at, side) for side in (0, 1) for at in flows[side].stop().received_at)
        sides = [side for at, side in arrivals if at > began]
        return {
            "changes": sum(before != after for before, after in itertools.pairwise(sides)),
            "delivered": 100 * sum(flow.delivery for flow in flows),
        }


def failover(trial: Trial, *, dies: bool) -> Values:
    """The gateway in use loses its power, or its uplink."""
    with _between_gateways(trial, loss=0.0, rate=50) as (lab, flows):
        time.sleep(random.Random(trial.seed).uniform(2, 3))
        used, other = sorted(flows, key=lambda flow: -max(flow.received_at, default=0.0))
        gateway, neighbor = lab.nodes[:2] if used is flows[0] else lab.nodes[:-3:-1]
        if dies:
            lab.air.cut(gateway, neighbor)
        else:
            gateway.ip("link set eth0 down")
        other.wait_delivering()
        last = used.received_at[-1]
        return {"outage": min(at for at in other.received_at if at > last) - last}


@contextlib.contextmanager
def _between_gateways(trial: Trial, *, loss: float, rate: int) -> Iterator[tuple[Lab, list[Flow]]]:
    """Each gateway has its own copy of the Internet, and a flow that arrives only there."""
    five = line(5)
    links = [replace(link, loss_ab=loss, loss_ba=loss) for link in five.links]
    with Lab(replace(five, links=links), addressing="/32") as lab, trial.supervising(lab):
        providers = []
        for number, gateway in enumerate((lab.nodes[0], lab.nodes[-1])):
            providers.append(provider := lab.add_host(f"provider-{number}"))
            net = f"198.18.{number}"
            lab.wire((gateway, "eth0", f"{net}.2/24"), (provider, "eth0", f"{net}.1/24"))
            provider.ip(f"address add {_INTERNET}/32 dev eth0", f"route add default via {net}.2")
            gateway.ip(f"route add default via {net}.1")
        for node in lab.nodes:
            _launch(trial, lab, node)
        wait_for(lambda: lab.nodes[2].route("0.0.0.0/0"), "a default route", timeout=120)
        trial.wait_for_others()
        trial.settle(45)
        yield lab, [lab.flow(lab.nodes[2], sink, rate, to=_INTERNET) for sink in providers]


def _launch(trial: Trial, lab: Lab, node: Node) -> None:
    is_gateway = node in (lab.nodes[0], lab.nodes[-1])
    config = 'announce_default = "if-uplink"' if is_gateway else "accept_default = true"
    trial.daemons[node.index : node.index + 1] = [trial.contender.launch(node, config)]
