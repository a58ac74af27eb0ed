"""Meshes whose links come and go: the swarm, and a relay that vanishes."""

import contextlib
import itertools
import random
import time

from dsdvd.lab.bench.trial import Trial, Values
from dsdvd.lab.bench.wifi.conditions import Conditions
from dsdvd.lab.bench.wifi.run import Phase, settled
from dsdvd.lab.load import Stream
from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.traffic import Flow
from dsdvd.lab.waiting import paced, wait_for
from dsdvd.topology import layouts
from dsdvd.topology.generate import from_pairs

_STEP = 0.2  # seconds between moves
_IN_TIME = 2.0
_SWARM_CORES = 0.15
_SWARM_DAEMON_CORES = 0.2  # for twenty in Python
_RELAY_CORES = 0.2
_PATIENCE = 120.0


def swarm(trial: Trial, conditions: Conditions) -> Values:
    movement = layouts.swarm(trial.seed)
    rng = random.Random(trial.seed)
    with (
        settled(trial, conditions, from_pairs(movement.positions(0), []), 30) as run,
        trial.turn(_SWARM_CORES + _SWARM_DAEMON_CORES * trial.contender.is_dsdvd),
    ):
        lab, seconds = run.lab, run.scaled(90)
        pairs = [rng.sample(lab.nodes, 2) for _ in range(10)]
        phase = Phase(lab, "the movement")
        # Out of step, as separate applications are: frames sent at one instant collide.
        flows = [lab.flow(pairs[n][0], pairs[n][1], rate=4) for n in paced(0.025, len(pairs))]
        ends_at = time.monotonic() + seconds
        for step in paced(_STEP, 1 + round((seconds + _IN_TIME) / _STEP)):
            lab.channel.move(dict(zip(lab.nodes, movement.positions(step * _STEP), strict=True)))
        control = phase.end().control
        arrivals = [timely for flow in flows for timely in _in_time(flow.stop(0), ends_at)]
        return {"delivered": 100 * sum(arrivals) / len(arrivals), "airtime": 100 * control}


def relay(trial: Trial, conditions: Conditions, *, tcp: bool = False) -> Values:
    with settled(trial, conditions, layouts.relays()) as run, contextlib.ExitStack() as stack:
        lab = run.lab
        source, *_, sink = lab.nodes
        if tcp:
            stack.enter_context(run.saturating(_RELAY_CORES))
            stack.enter_context(Stream(source, sink))
        phase = Phase(lab, "the repair")
        flow = lab.flow(source, sink)
        flow.wait_delivering(250, _PATIENCE)
        gone = _relay_in_use(lab)
        first = len(flow.received_at) - 1
        lab.channel.vanish(gone)
        # The ends hear a little of each other, so arrivals alone do not show that it is over.
        wait_for(lambda: _relay(lab, source, sink) not in (None, gone), "a new relay", _PATIENCE)
        flow.wait_delivering(150, _PATIENCE)
        phase.end()
        gaps = itertools.pairwise(flow.stop(0).received_at[first:])
        return {"outage": max(later - earlier for earlier, later in gaps)}


def idle_relay(trial: Trial, conditions: Conditions) -> Values:
    with settled(trial, conditions, layouts.relays()) as run:
        lab = run.lab
        source, *relays, sink = lab.nodes
        relays.remove(gone := _relay_in_use(lab))
        phase = Phase(lab, "the repair")
        lab.channel.vanish(gone)
        wait_for(
            lambda: _relay(lab, source, sink) is _relay(lab, sink, source) is relays[0],
            "routes both ways through the other relay",
            _PATIENCE,
        )
        return {"seconds": phase.end().seconds}


def _in_time(flow: Flow, ends_at: float) -> list[bool]:
    arrived_at = dict(zip(reversed(flow.received), reversed(flow.received_at), strict=True))
    return [
        number in arrived_at and arrived_at[number] - sent_at <= _IN_TIME
        for number, sent_at in enumerate(flow.sent_at)
        if sent_at < ends_at
    ]


def _relay(lab: Lab, source: Node, sink: Node) -> Node | None:
    path = lab.path(source, sink)
    return path[1] if path and len(path) == 3 else None


def _relay_in_use(lab: Lab) -> Node:
    return wait_for(lambda: _relay(lab, lab.nodes[0], lab.nodes[-1]), "a route through one relay")
