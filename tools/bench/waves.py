"""Runs trials side by side in waves, in which none measures until all have started."""

import os
from collections.abc import Iterator

from tools.bench.jobs import Job, Worker, capacity, fit, messages
from tools.bench.results import Result

_STARTING_AT_ONCE = 2


def plan(jobs: list[Job], cores: float) -> list[list[Job]]:
    limits = capacity(jobs, cores)
    waves: list[list[Job]] = []
    for job in jobs:
        for wave in waves:
            if fit([job, *wave], limits) and wave[0].scenario.wave == job.scenario.wave:
                wave.append(job)
                break
        else:
            waves.append([job])
    return waves


def wave_seconds(wave: list[Job]) -> float:
    slow_starters = sum(job.scenario.nodes for job in wave if job.contender.is_dsdvd)
    return max(job.scenario.seconds for job in wave) + 0.5 * slow_starters / (os.cpu_count() or 1)


def run_wave(jobs: list[Job]) -> Iterator[Result]:
    """Start every lab, let them all go at once, and yield results as they come."""
    waiting = list(jobs)
    running: list[Worker] = []
    starting: set[Worker] = set()
    started: set[Worker] = set()
    try:
        while waiting or running:
            while waiting and len(starting) < _STARTING_AT_ONCE:
                running.append(Worker(waiting.pop(0)))
                starting.add(running[-1])
            while started and not starting:
                started.pop().proceed(measure_from_now=True)
            for worker, message in messages(running):
                starting.discard(worker)
                if isinstance(message, Result):
                    started.discard(worker)
                    running.remove(worker)
                    yield message
                else:
                    started.add(worker)
    finally:
        for worker in running:
            worker.close()
