"""Scenarios in which nothing should change: an idle grid, and slow but healthy links."""

import statistics
import time
from dataclasses import replace

from dsdvd.lab.medium import Counts
from dsdvd.lab.mesh import Lab
from dsdvd.lab.traffic import tcp_transfer
from dsdvd.lab.watch import RouteWatch
from dsdvd.topology.generate import grid, line
from tools.bench.trial import Trial, Values


class ControlMeter:
    """Frame bytes per node per second since it was made, of all that is not test traffic."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._bytes = self._total()
        self._began = time.monotonic()

    def read(self) -> float:
        sent = self._total() - self._bytes
        return sent / len(self._lab.nodes) / (time.monotonic() - self._began)

    def _total(self) -> int:
        return sum(self._lab.air.sent("routing", "discovery", "other").values(), Counts()).bytes


def idle(trial: Trial) -> Values:
    with trial.settled(grid(7, 7), 60) as lab:
        with RouteWatch(lab.nodes) as watch:
            meter, cpu = ControlMeter(lab), sum(trial.cpu_seconds())
            time.sleep(64)
            values = {
                "cpu": 100 * (sum(trial.cpu_seconds()) - cpu) / 64 / len(lab.nodes),
                "bytes": meter.read(),
                "changes": watch.changes(),
                "memory": statistics.mean(d.resident_bytes() for d in trial.daemons) / 1e6,
            }
        lab.wait_routed(timeout=10)  # silence is cheap; it counts only if the mesh works
        return values


def idle_with_key(trial: Trial) -> Values:
    return idle(replace(trial, contender=replace(trial.contender, keyed=True)))


def slow_link(trial: Trial, *, delay: float = 0.0, jitter: float = 0.0) -> Values:
    def slow_down(lab: Lab) -> None:
        _, b, c, _ = lab.nodes
        lab.air.link(b, c, delay=delay, jitter=jitter)
        lab.air.limit_rate(b, 2_000_000)
        lab.air.limit_rate(c, 2_000_000)

    with trial.settled(line(4), 60, prepare=slow_down) as lab:
        lab.wait_routed()
        with RouteWatch(lab.nodes) as watch:
            meter = ControlMeter(lab)
            transfer = tcp_transfer(lab.nodes[0], lab.nodes[-1], 1 << 24, duration=45)
            return {
                "throughput": transfer.bits_per_second / 1e6,
                "changes": watch.changes(),
                "bytes": meter.read(),
            }
