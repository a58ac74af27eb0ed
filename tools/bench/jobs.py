"""A trial in a process of its own, and what the machine can hold of them."""

import contextlib
import ctypes
import multiprocessing
import os
import re
import signal
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait
from pathlib import Path

from tools.bench.contenders import Contender
from tools.bench.results import Result
from tools.bench.scenario import WIFI, Scenario
from tools.bench.trial import Trial, Values, Void

_PR_SET_PDEATHSIG = 1
_NEIGHBOR_ENTRIES_PER_NODE = 12
_NEIGHBOR_TABLE = Path("/proc/sys/net/ipv4/neigh/default/gc_thresh3")  # absent in a container


@dataclass(frozen=True, slots=True)
class Job:
    scenario: Scenario
    name: str  # of the contender
    contender: Contender
    seed: int
    logs: Path | None = None
    voided: int = 0  # earlier attempts

    @property
    def needs(self) -> tuple[float, float, float]:
        """Cores, bytes of memory and entries in the kernel's neighbour table."""
        nodes, is_dsdvd = self.scenario.nodes, self.contender.is_dsdvd
        on_wifi = self.scenario.wave == WIFI
        return (
            self.scenario.cores if is_dsdvd or on_wifi else nodes / 2000,
            30e6 + nodes * (35e6 if is_dsdvd else 3e6),
            nodes * (nodes if on_wifi else _NEIGHBOR_ENTRIES_PER_NODE),
        )


def capacity(jobs: Sequence[Job], cores: float) -> tuple[float, float, float]:
    """What the machine has, in the terms of `Job.needs`."""
    memory = re.findall(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())[0]
    entries = int(_NEIGHBOR_TABLE.read_text()) if _NEIGHBOR_TABLE.exists() else float("inf")
    if any(job.needs[2] > entries for job in jobs):
        warning = f"warning: {_NEIGHBOR_TABLE} is too low for large meshes; see docs/testing.md"
        print(warning, file=sys.stderr)
    return cores, 0.8 * 1024 * int(memory), entries


def fit(jobs: Iterable[Job], limits: Sequence[float]) -> bool:
    totals = map(sum, zip(*(job.needs for job in jobs), strict=True))
    return all(total <= limit for total, limit in zip(totals, limits, strict=True))


@dataclass(frozen=True, slots=True)
class Outcome:
    values: Values = field(default_factory=dict)
    error: str | None = None
    void: bool = False


class Worker:
    """Runs a job. Its trial sends the cores that it wants next, and waits for `proceed`."""

    def __init__(self, job: Job) -> None:
        self.job = job
        context = multiprocessing.get_context("fork")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(job, theirs))
        self._process.start()
        theirs.close()
        self._ticks = _cpu_ticks()

    def proceed(self, *, measure_from_now: bool = False) -> None:
        if measure_from_now:
            self._ticks = _cpu_ticks()
        with contextlib.suppress(BrokenPipeError):  # `receive` will tell
            self.pipe.send(None)

    def receive(self) -> float | Result:
        try:
            message: float | Outcome = self.pipe.recv()
        except (EOFError, ConnectionResetError):
            message = Outcome(error="the trial's process died")
        if not isinstance(message, Outcome):
            return message
        self.close()
        idle, total = (now - then for now, then in zip(_cpu_ticks(), self._ticks, strict=True))
        return Result(
            self.job.scenario.name,
            self.job.name,
            self.job.seed,
            message.values,
            message.error,
            busy=round(1 - idle / max(total, 1), 2),
            date=time.strftime("%Y-%m-%d"),
            void=message.void,
            repeated=self.job.voided > 0,
        )

    def close(self) -> None:
        self._process.kill()  # its lab ends with it
        self._process.join()
        self.pipe.close()


def messages(workers: Sequence[Worker]) -> Iterator[tuple[Worker, float | Result]]:
    """Wait until some of the workers have something to say."""
    ready = wait([worker.pipe for worker in workers])
    return iter([(worker, worker.receive()) for worker in workers if worker.pipe in ready])


def _work(job: Job, pipe: Connection) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.setpgid(0, 0)  # Ctrl-C is for the parent

    def ask(cores: float) -> None:
        pipe.send(cores)
        pipe.recv()

    logs = job.logs / job.scenario.name / job.name / str(job.seed) if job.logs else None
    try:
        pipe.send(Outcome(job.scenario.run(Trial(job.contender, job.seed, ask, logs))))
    except Void as error:
        pipe.send(Outcome(error=str(error), void=True))
    except Exception as error:  # one failed trial must not cost the rest of a long run
        pipe.send(Outcome(error=f"{type(error).__name__}: {error}"))


def _cpu_ticks() -> tuple[int, int]:
    """The machine's idle and total time."""
    fields = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return fields[3] + fields[4], sum(fields)
