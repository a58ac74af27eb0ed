"""Trouble in a village, and the time from its end until the mesh is quiet and whole again.

A moment is calm if all pairs route, and control airtime over the 10 s before it is at most 1.5
times the run's idle level. The mesh has recovered at the first moment that begins 10 s of calm.
"""

import contextlib
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from signal import SIGCONT, SIGSTOP

from dsdvd.lab import load
from dsdvd.lab.airtime import Usage
from dsdvd.lab.mesh import Lab
from dsdvd.topology import layouts
from tools.bench.trial import Trial, Values
from tools.bench.wifi.conditions import Conditions
from tools.bench.wifi.run import Phase, Run, built, settled

PATIENCE = 90  # the figure of a mesh that does not recover
_WINDOW = 10  # in samples, which are a second apart
_TOLERANCE = 1.5
_HIGHEST_IDLE = 0.03  # or a mesh that is always jammed would always be back to idle
_OVERLOAD_CORES = 0.8
_INTERFERENCE_DUTY = 0.9


@dataclass(frozen=True, slots=True)
class Sample:
    usage: Usage
    routed: bool


def idle_level(usage: Usage) -> float:
    return min(usage.control, _HIGHEST_IDLE)


def recovered_after(samples: Sequence[Sample], ended_at: float, idle: float) -> float | None:
    """Seconds from `ended_at`, on the channel's clock. None if the samples show no recovery."""
    calm: list[float] = []
    for sample, window in zip(samples[1:], _windows(samples), strict=True):
        if sample.usage.seconds < ended_at:
            continue
        if not sample.routed or window.control > _TOLERANCE * idle:
            calm.clear()
            continue
        calm.append(sample.usage.seconds)
        if len(calm) > _WINDOW:
            return calm[0] - ended_at
    return None


def power_on(trial: Trial, conditions: Conditions) -> Values:
    """The trouble ends when the last daemon is ready. The idle level comes from a minute later."""
    with (
        built(trial, conditions, layouts.village(trial.seed)) as run,
        _sampling(run.lab) as samples,
    ):
        phase = Phase(run, "the recovery")
        run.start(together=True)
        ended_at = run.lab.channel.usage().seconds
        time.sleep(run.scaled(60))
        idle = run.baseline()
        return _await_recovery(samples, ended_at, idle, phase)


def recover(trial: Trial, conditions: Conditions, *, trouble: Callable[[Run], None]) -> Values:
    with (
        settled(trial, conditions, layouts.village(trial.seed)) as run,
        _sampling(run.lab) as samples,
    ):
        idle = run.baseline()
        trouble(run)
        ended_at = run.lab.channel.usage().seconds
        return _await_recovery(samples, ended_at, idle, Phase(run, "the recovery"))


def overload(run: Run) -> None:
    """Four UDP floods of 4.5 Mbit/s each between distant nodes: many times what fits."""
    lab, seed = run.lab, run.trial.seed
    with run.saturating(_OVERLOAD_CORES), contextlib.ExitStack() as floods:
        phase = Phase(run, "the overload")
        for source, sink in layouts.distant_pairs(layouts.village(seed), seed):
            floods.callback(lab.flow(lab.nodes[source], lab.nodes[sink], 400, size=1400).stop, 0)
        time.sleep(run.scaled(60))
        phase.end()


def interference(run: Run) -> None:
    channel, phase = run.lab.channel, Phase(run, "the interference")
    x, y = map(statistics.mean, zip(*channel.positions.values(), strict=True))
    channel.interfere((x, y), _INTERFERENCE_DUTY)
    time.sleep(run.scaled(60))
    channel.interfere((x, y), 0)
    phase.end()


def stall(run: Run) -> None:
    for daemon in run.trial.daemons:
        daemon.signal(SIGSTOP)
    time.sleep(10)
    for daemon in run.trial.daemons:
        daemon.signal(SIGCONT)


def sweep(run: Run) -> None:
    load.sweep(run.lab.nodes[0])


def _await_recovery(samples: list[Sample], ended_at: float, idle: Usage, phase: Phase) -> Values:
    deadline = time.monotonic() + PATIENCE + _WINDOW - (samples[-1].usage.seconds - ended_at)
    while True:
        seconds = recovered_after(list(samples), ended_at, idle_level(idle))
        if seconds is not None or time.monotonic() > deadline:
            break
        time.sleep(2)
    phase.end()
    windows = list(_windows(list(samples)))[_WINDOW - 1 :]
    return {
        "seconds": PATIENCE if seconds is None else seconds,
        "idle_airtime": 100 * idle.control,
        "peak_airtime": 100 * max(window.control for window in windows),
        "peak_node_airtime": 100 * max(window.busiest for window in windows),
    }


def _windows(samples: Sequence[Sample]) -> Iterator[Usage]:
    """The window that ends at each sample but the first. The first few are short."""
    for number in range(1, len(samples)):
        yield samples[number].usage - samples[max(0, number - _WINDOW)].usage


@contextlib.contextmanager
def _sampling(lab: Lab) -> Iterator[list[Sample]]:
    """A list that grows by a sample a second."""
    samples: list[Sample] = []
    ended = threading.Event()

    def sample() -> None:
        while not ended.wait(1 if samples else 0):
            samples.append(Sample(lab.channel.usage(), lab.routed()))

    with ThreadPoolExecutor(1) as pool:
        sampler = pool.submit(sample)
        try:
            yield samples
        finally:
            ended.set()
        sampler.result()
