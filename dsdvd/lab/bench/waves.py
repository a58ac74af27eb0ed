"""Runs trials side by side, each in a process and lab of its own, as many as the machine bears."""

import ctypes
import multiprocessing
import os
import re
import signal
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path

from dsdvd.lab.bench.catalogue import Scenario
from dsdvd.lab.bench.contenders import CONTENDERS
from dsdvd.lab.bench.results import Result
from dsdvd.lab.bench.trial import Trial

_PR_SET_PDEATHSIG = 1
_STARTING_AT_ONCE = 2
_NEIGHBOR_ENTRIES_PER_NODE = 12


@dataclass(frozen=True, slots=True)
class Job:
    scenario: Scenario
    contender: str
    seed: int

    @property
    def needs(self) -> tuple[float, float, float]:
        """Cores, bytes of memory and entries in the kernel's neighbour table."""
        nodes, is_dsdvd = self.scenario.nodes, CONTENDERS[self.contender].is_dsdvd
        return (
            self.scenario.cores if is_dsdvd else nodes / 2000,
            30e6 + nodes * (35e6 if is_dsdvd else 3e6),
            nodes * _NEIGHBOR_ENTRIES_PER_NODE,
        )


def plan(jobs: list[Job], cores: float) -> list[list[Job]]:
    memory = re.findall(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())[0]
    table = Path("/proc/sys/net/ipv4/neigh/default/gc_thresh3")  # absent inside a container
    entries = int(table.read_text()) if table.exists() else float("inf")
    capacity = (cores, 0.8 * 1024 * int(memory), entries)
    if any(job.needs[2] > entries for job in jobs):
        print(
            f"warning: {table} is too low for the larger meshes; see docs/lab.md", file=sys.stderr
        )
    waves: list[list[Job]] = []
    for job in jobs:
        for wave in waves:
            totals = map(sum, zip(job.needs, *(other.needs for other in wave), strict=True))
            fits = all(total <= limit for total, limit in zip(totals, capacity, strict=True))
            if fits and wave[0].scenario.wave == job.scenario.wave:
                wave.append(job)
                break
        else:
            waves.append([job])
    return waves


def run_wave(jobs: list[Job]) -> Iterator[Result]:
    """Start every lab, let them all go at once, and yield results as they come."""
    context = multiprocessing.get_context("fork")
    running: dict[Connection, Job] = {}
    processes = []
    starting: set[Connection] = set()
    started: list[Connection] = []
    waiting = list(jobs)
    ticks = _cpu_ticks()
    try:
        while waiting or running:
            while waiting and len(starting) < _STARTING_AT_ONCE:
                ours, theirs = context.Pipe()
                running[ours] = waiting.pop(0)
                starting.add(ours)
                processes.append(context.Process(target=_work, args=(running[ours], theirs)))
                processes[-1].start()
                theirs.close()
            if started and not starting:
                ticks = _cpu_ticks()
                while started:
                    started.pop().send(None)
            for pipe in wait(list(running)):
                assert isinstance(pipe, Connection)
                starting.discard(pipe)
                try:
                    outcome = pipe.recv()
                except EOFError:
                    outcome = {}, "the trial's process died"
                if outcome is None:
                    started.append(pipe)
                    continue
                if pipe in started:
                    started.remove(pipe)
                job = running.pop(pipe)
                idle, total = (now - then for now, then in zip(_cpu_ticks(), ticks, strict=True))
                busy = round(1 - idle / max(total, 1), 2)
                date = time.strftime("%Y-%m-%d")
                values, error = outcome
                yield Result(job.scenario.name, job.contender, job.seed, values, error, busy, date)
                pipe.close()
    finally:
        for process in processes:
            process.kill()  # its lab ends with it
            process.join()


def _work(job: Job, pipe: Connection) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.setpgid(0, 0)  # Ctrl-C is for the parent

    def wait_for_others() -> None:
        pipe.send(None)
        pipe.recv()

    try:
        pipe.send(
            (job.scenario.run(Trial(CONTENDERS[job.contender], job.seed, wait_for_others)), None)
        )
    except Exception as error:  # one failed trial must not cost the rest of a long run
        pipe.send(({}, f"{type(error).__name__}: {error}"))


def _cpu_ticks() -> tuple[int, int]:
    """The machine's idle and total time."""
    fields = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return fields[3] + fields[4], sum(fields)
