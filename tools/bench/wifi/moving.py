"""Meshes whose links come and go: the swarm, and a relay that vanishes."""

import contextlib
import itertools
import random
import time

from dsdvd.lab.load import Stream
from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.traffic import Flow
from dsdvd.lab.waiting import paced, wait_for
from dsdvd.topology import layouts
from dsdvd.topology.generate import from_pairs
from tools.bench.trial import Trial, Values
from tools.bench.wifi.conditions import Conditions
from tools.bench.wifi.run import Phase, settled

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
        phase = Phase(run, "the movement")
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
        phase = Phase(run, "the repair")
        flow = lab.flow(source, sink)
        flow.wait_delivering(250, _PATIENCE)
        gone = _relay_in_use(lab)
        first = len(flow.received_at) - 1
        lab.channel.vanish(gone)
        # The ends hear a little of each other, so arrivals alone do not show that it is over.
        _wait_around(lab, gone, (source, sink))
        flow.wait_delivering(150, _PATIENCE)
        phase.end()
        gaps = itertools.pairwise(flow.stop(0).received_at[first:])
        return {"outage": max(later - earlier for earlier, later in gaps)}


def idle_relay(trial: Trial, conditions: Conditions) -> Values:
    with settled(trial, conditions, layouts.relays()) as run:
        lab = run.lab
        source, *_, sink = lab.nodes
        gone = _relay_in_use(lab)
        phase = Phase(run, "the repair")
        lab.channel.vanish(gone)
        _wait_around(lab, gone, (source, sink), (sink, source))
        return {"seconds": phase.end().seconds}


def _in_time(flow: Flow, ends_at: float) -> list[bool]:
    arrived_at = dict(zip(reversed(flow.received), reversed(flow.received_at), strict=True))
    return [
        number in arrived_at and arrived_at[number] - sent_at <= _IN_TIME
        for number, sent_at in enumerate(flow.sent_at)
        if sent_at < ends_at
    ]


def _relays(lab: Lab, source: Node, sink: Node) -> list[Node]:
    return (lab.path(source, sink) or [])[1:-1]


def _relay_in_use(lab: Lab) -> Node:
    """The first, since now and then the path leads through both."""
    return wait_for(lambda: _relays(lab, lab.nodes[0], lab.nodes[-1]), "a route by a relay")[0]


def _wait_around(lab: Lab, gone: Node, *pairs: tuple[Node, Node]) -> None:
    other = [relay for relay in lab.nodes[1:-1] if relay is not gone]
    wait_for(
        lambda: all(_relays(lab, *pair) == other for pair in pairs),
        "routes through the other relay",
        _PATIENCE,
    )
