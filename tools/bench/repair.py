"""Scenarios that time a recovery: a cut, a merge, a restart and a cold start."""

import random
import signal
import time

from dsdvd.lab.mesh import Lab
from dsdvd.lab.waiting import wait_for
from dsdvd.lab.watch import RouteWatch
from dsdvd.topology.generate import line, ring
from tools.bench.trial import Trial, Values

_PATIENCE = 180.0


def cut(trial: Trial) -> Values:
    with trial.settled(ring(8), 50) as lab:
        path = source, near, far, sink = lab.nodes[:4]
        flow = lab.flow(source, sink)
        cpu, probes = trial.cpu_seconds(), lab.air.sent("discovery")
        time.sleep(10)
        after = lab.air.sent("discovery")
        probed = sum((after[node] - probes[node]).bytes for node in path)
        busy = trial.cpu_seconds()[near.index] - cpu[near.index]
        flow.stop()

        flow = lab.flow(source, sink)
        flow.wait_delivering()
        wait_for(lambda: lab.path(source, sink) == path, "the flow to take the 3-hop path")
        lab.air.cut(near, far)
        flow.wait_delivering(250, _PATIENCE)
        return {
            "outage": flow.stop().outage,
            "probe_bytes": probed / 10 / (len(path) - 1),
            "forwarding_cpu": 100 * busy / 10,
        }


def merge(trial: Trial) -> Values:
    with trial.settled(line(8), 60, prepare=lambda lab: lab.air.cut(*lab.nodes[3:5])) as lab:
        lab.wait_routed(lab.nodes[:4])
        lab.wait_routed(lab.nodes[4:])
        began = time.monotonic()
        lab.air.link(lab.nodes[3], lab.nodes[4])
        return {"seconds": _routed_at(lab) - began}


def restart(trial: Trial, *, clean_stop: bool = False) -> Values:
    number = signal.SIGKILL if trial.seed % 2 else trial.contender.restart_signal
    # Spread out, so that the daemons of different labs do not compete for the CPU as they start.
    with trial.settled(line(5), 45 + random.uniform(0, 15)) as lab:
        first, _, middle, _, last = lab.nodes
        lab.wait_routed()
        flow = lab.flow(first, last)
        flow.wait_delivering(50)
        trial.daemons[middle.index].stop(signal.SIGTERM if clean_stop else number)
        trial.daemons[middle.index] = trial.contender.launch(middle)
        time.sleep(50)  # a loss can come late, when the routes of the old run expire
        flow.wait_delivering(50, _PATIENCE)
        flow.stop()
        return {"lost": len(flow.lost), "outage": flow.outage}


def start_up(trial: Trial) -> Values:
    with Lab(line(10), addressing="/32") as lab, trial.supervising(lab):
        first, *rest = lab.nodes
        trial.wait_for_others()
        time.sleep(random.uniform(0, 2))  # the peers' labs run side by side
        began = time.monotonic()
        trial.contender.launch(first)
        trial.contender.wait_ready(first, interval=0.002)
        process = time.monotonic() - began
        for node in rest:
            trial.contender.launch(node)
        for node in rest:
            trial.contender.wait_ready(node, interval=0.01)
        began = time.monotonic()
        return {"process": process, "routed": _routed_at(lab) - began}


def _routed_at(lab: Lab) -> float:
    """When all pairs had routes. The routes are read only after they have changed."""
    deadline = time.monotonic() + _PATIENCE
    with RouteWatch(lab.nodes) as watch:
        while (now := time.monotonic()) < deadline:
            changes = watch.changes()
            if lab.routed():
                return now if watch.changes() == changes else time.monotonic()
            if watch.changes() == changes:
                watch.wait(deadline - now)
    raise TimeoutError(f"some pairs had no route after {_PATIENCE:g} s")
