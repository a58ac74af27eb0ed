"""A private mesh against the same mesh keyed but open.

Airtime here counts every frame, since the channel files TLS and WireGuard under data.
"""

import contextlib
import itertools
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace

from dsdvd.daemon.config.model import TUNNEL_PORT
from dsdvd.lab.airtime import Usage
from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.waiting import wait_for
from dsdvd.topology import layouts
from tools.bench.trial import Trial, Values
from tools.bench.wifi.conditions import Conditions
from tools.bench.wifi.run import Phase, built, settled

_HOPS = 3
_LONG_CHAIN = 8
_CHAIN_CORES = 0.3
_PATIENCE = 10.0  # The figure of a packet that never arrives.
_NAMES_TIME, _TAIL = 90, 100
_LOSSES = {
    "initiation": f"udp dport {TUNNEL_PORT} udp length 156",
    "response": f"udp dport {TUNNEL_PORT} udp length 100",
}


def village(trial: Trial, conditions: Conditions) -> Values:
    """Each node learns every name, as after `dsdvctl setup`, so all pairs swap keys."""
    layout = layouts.village(trial.seed)
    trial.contender = replace(trial.contender, config='resolver_dir = "."\n')
    with built(trial, conditions, layout) as run:
        run.start()
        phase = Phase(run, "start-up")
        trial.settle(run.scaled(_NAMES_TIME))
        start = phase.end()
        time.sleep(run.scaled(_TAIL))
        return {
            "start_airtime": _share(start),
            "idle_airtime": _share(run.idle()),
            "memory": statistics.mean(one.resident_bytes() for one in trial.daemons) / 1e6,
        }


def chain(trial: Trial, conditions: Conditions) -> Values:
    """No node has spoken to another, so each first packet waits for TLS and for WireGuard."""
    with settled(trial, conditions, layouts.chain(_LONG_CHAIN), 30) as run:
        lab, phase = run.lab, Phase(run, "the first packets")
        pairs = itertools.combinations(lab.nodes, 2)
        apart = (pair for pair in pairs if len(lab.path(*pair) or ()) == _HOPS + 1)
        values = {}
        for lost, (source, sink) in zip(_LOSSES, apart, strict=False):
            with _losing_one((lab.path(source, sink) or lab.nodes)[1], _LOSSES[lost]):
                values[f"lost_{lost}"] = _first_packet(lab, source, sink)
        values["first_packet"] = max(_first_packet(lab, *pair) for pair in apart)
        phase.end()
        return values | run.transfers([(0, 4)], 30, _CHAIN_CORES)


def _share(usage: Usage) -> float:
    return 100 * usage.total.all / usage.seconds


def _first_packet(lab: Lab, source: Node, sink: Node) -> float:
    """Several are sent at once, as the channel may lose any one."""
    flow, began = lab.flow(source, sink, 0), time.monotonic()
    flow.send(3)
    with contextlib.suppress(TimeoutError):
        wait_for(lambda: flow.received, "", _PATIENCE)
    return min(flow.stop().received_at, default=began + _PATIENCE) - began


@contextlib.contextmanager
def _losing_one(relay: Node, packets: str) -> Iterator[None]:
    rule = f"{packets} numgen inc mod 1000 == 0 drop"
    chain = f"chain c {{ type filter hook forward priority 0; {rule}; }}"
    relay.run("nft", "-f", "-", input=f"table inet lossy {{\n{chain}\n}}")
    yield
    relay.run("nft", "delete", "table", "inet", "lossy")
