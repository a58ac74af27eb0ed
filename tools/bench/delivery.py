"""Scenarios that count delivered packets: movement, bad shortcuts and real meshes."""

import bisect
import random
import time

from dsdvd.lab.load import Scatter
from dsdvd.topology.model import Link, Topology, components
from dsdvd.topology.movement import RandomWaypoint
from tools.bench.steady import ControlMeter
from tools.bench.trial import Trial, Values

_STEP = 0.5  # seconds between changes of the moving nodes' links


def mobile(trial: Trial) -> Values:
    size = 30
    movement = RandomWaypoint(size, 1200, 300, 250, seed=trial.seed)
    links = movement.links(0)
    topology = Topology([str(n) for n in range(size)], [Link(*pair) for pair in links])
    rng = random.Random(trial.seed)
    pairs = [rng.sample(range(size), 2) for _ in range(10)]
    with trial.settled(topology, 30) as lab:
        meter = ControlMeter(lab)
        began = time.monotonic()
        times, groups = [began], [components(size, links)]
        flows = [lab.flow(lab.nodes[a], lab.nodes[b], rate=4) for a, b in pairs]
        while (elapsed := time.monotonic() - began) < 120:
            time.sleep(_STEP - elapsed % _STEP)
            links = movement.links(time.monotonic() - began)
            lab.air.set_links((lab.nodes[a], lab.nodes[b]) for a, b in links)
            times.append(time.monotonic())
            groups.append(components(size, links))
        control = meter.read()
        counts = [flow.sent for flow in flows]
        time.sleep(2)
        arrivals = []
        for (a, b), flow, count in zip(pairs, flows, counts, strict=True):
            received = set(flow.stop(linger=0).received)
            for number, sent_at in enumerate(flow.sent_at[:count]):
                group = groups[bisect.bisect_right(times, sent_at) - 1]
                if group[a] == group[b]:
                    arrivals.append(number in received)
        return {"delivered": 100 * sum(arrivals) / len(arrivals), "bytes": control}


def shortcut(trial: Trial, *, loss: float, loss_back: float) -> Values:
    with trial.settled(
        Topology("abc", [Link(0, 1), Link(1, 2), Link(0, 2, loss, loss_back)]), 60
    ) as lab:
        a, _, c = lab.nodes
        flows = [lab.flow(a, c), lab.flow(c, a)]
        time.sleep(45)
        return {"delivered": 100 * min(flow.stop().delivery for flow in flows)}


def real_mesh(trial: Trial, *, topology: Topology) -> Values:
    with trial.settled(topology, 110) as lab, Scatter(lab.nodes, trial.seed) as scatter:
        meter = ControlMeter(lab)
        scatter.send(rate=100, seconds=30)
        control = meter.read()
        return {"delivered": 100 * scatter.delivery(), "bytes": control}
