"""Runs many labs at once, and lets their costly phases through only as the CPU allows.

Settling and idling cost next to nothing. A trial asks for a turn before it starts Python daemons
or fills its channel. Turns go first to labs that are starting, which keeps the queue fed, and
then in the order of asking.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from tools.bench.jobs import Job, Worker, capacity, fit, messages
from tools.bench.results import Result

_BACKLOG = 6  # no more labs start while this many wait for a turn
_BACKGROUND = 0.3  # the share of the CPU that labs may take between their turns
_START_SECONDS = 0.45  # of CPU, for one Python daemon


class Gate:
    """Who holds and who wants how many cores. It grants one turn however few cores there are."""

    def __init__(self, cores: float) -> None:
        self._cores = cores
        self._held: dict[object, float] = {}
        self._wanted: dict[object, float] = {}
        self._seen: set[object] = set()

    @property
    def backlog(self) -> int:
        return len(self._wanted)

    def has_served(self, lab: object) -> bool:
        return lab in self._seen

    def ask(self, lab: object, cores: float) -> None:
        """This ends the lab's last turn."""
        self.leave(lab)
        self._wanted[lab] = cores

    def leave(self, lab: object) -> None:
        self._held.pop(lab, None)
        self._wanted.pop(lab, None)

    def grant(self, background: float = 0.0) -> list[object]:
        """The labs that may go on now. None overtakes, or a large turn could wait for ever."""
        granted = [lab for lab, cores in self._wanted.items() if not cores]
        for lab in sorted(self._wanted, key=self.has_served):
            if cores := self._wanted[lab]:
                if self._held and background + sum(self._held.values()) + cores > self._cores:
                    break
                self._held[lab] = cores
                granted.append(lab)
        for lab in granted:
            del self._wanted[lab]
        self._seen.update(granted)
        return granted


def gated_seconds(jobs: Sequence[Job], cores: float) -> float:
    """Roughly how long `run_gated` takes."""
    work = sum(
        job.scenario.gated
        + job.scenario.cores * job.scenario.seconds
        + job.scenario.nodes * _START_SECONDS * job.contender.is_dsdvd
        for job in jobs
    )
    return work / cores + max(job.scenario.seconds for job in jobs)


def run_gated(jobs: Sequence[Job], cores: float) -> Iterator[Result]:
    """Yield results as they come. A void run is yielded too, and then made once more."""
    limits = capacity(jobs, _BACKGROUND * cores)
    gate, waiting = Gate(cores), list(jobs)
    running: list[Worker] = []

    def has_room() -> bool:
        starting = not all(map(gate.has_served, running))
        wanted = [waiting[0], *(worker.job for worker in running)]
        return not running or (not starting and gate.backlog < _BACKLOG and fit(wanted, limits))

    try:
        while waiting or running:
            if waiting and has_room():
                running.append(Worker(waiting.pop(0)))
            for worker, message in messages(running):
                if not isinstance(message, Result):
                    gate.ask(worker, message)
                    continue
                gate.leave(worker)
                running.remove(worker)
                if message.void and not worker.job.voided:
                    waiting.insert(0, replace(worker.job, voided=1))
                yield message
            granted = gate.grant(sum(worker.job.needs[0] for worker in running))
            for worker in running:
                if worker in granted:
                    worker.proceed()
    finally:
        for worker in running:
            worker.close()
