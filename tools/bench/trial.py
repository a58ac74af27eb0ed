"""One contender in one scenario, once."""

import contextlib
import random
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from dsdvd.lab.daemons import Daemon, Dsdvd
from dsdvd.lab.mesh import Lab
from dsdvd.lab.namespaces import LabError
from dsdvd.topology.model import Topology
from tools.bench.contenders import Contender

Values: TypeAlias = dict[str, float]


class Void(Exception):
    """The lab fell short, so the run says nothing about the contender."""


@dataclass(slots=True)
class Trial:
    contender: Contender
    seed: int
    ask: Callable[[float], object]  # waits for the scheduler's leave to go on, with so many cores
    logs: Path | None = None  # where to keep the daemons' logs
    daemons: list[Daemon] = field(default_factory=list)

    def wait_for_others(self) -> None:
        """So that no lab of a wave measures while another is starting."""
        self.ask(0)

    @contextlib.contextmanager
    def turn(self, cores: float) -> Iterator[None]:
        """Wait until the other labs leave this much CPU free, and hold it."""
        self.ask(cores)
        try:
            yield
        finally:
            self.ask(0)

    @contextlib.contextmanager
    def settled(
        self, topology: Topology, seconds: float, prepare: Callable[[Lab], object] | None = None
    ) -> Iterator[Lab]:
        """A lab in which the contender has run everywhere for at least `seconds`."""
        with Lab(topology, addressing="/32") as lab, self.supervising(lab):
            if prepare:
                prepare(lab)
            self.daemons = self.contender.start(lab)
            self.wait_for_others()
            self.settle(seconds)
            yield lab

    def settle(self, seconds: float) -> None:
        # Repeats must meet the daemons' timers at different phases.
        time.sleep(seconds + random.Random(self.seed).uniform(0, 5))

    @contextlib.contextmanager
    def supervising(self, lab: Lab) -> Iterator[None]:
        """At the end, fail if a daemon did, and keep the logs."""
        try:
            yield
            self._require_running()
            for daemon in self.daemons:
                if isinstance(daemon, Dsdvd) and (errors := daemon.events("internal_error")):
                    raise LabError(f"dsdvd logged an internal error: {errors[0]}")
        finally:
            if self.logs:
                self.logs.mkdir(parents=True, exist_ok=True)
                for node in lab.nodes:
                    for log in node.directory.glob("*.log"):
                        shutil.copyfile(log, self.logs / f"{node.address}-{log.name}")

    def cpu_seconds(self) -> list[float]:
        return [daemon.cpu_seconds() for daemon in self.daemons]

    def run_queue(self) -> tuple[float, int]:
        """The sum over all daemons. One that died fails the trial, and must not void it."""
        self._require_running()
        queues = [daemon.run_queue() for daemon in self.daemons]
        return sum(seconds for seconds, _ in queues), sum(waits for _, waits in queues)

    def _require_running(self) -> None:
        for daemon in self.daemons:
            if not daemon.running:
                raise LabError(f"a daemon died: {daemon.log()[-1000:]}")
