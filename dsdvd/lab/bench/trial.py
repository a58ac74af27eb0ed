"""One contender in one scenario, once."""

import contextlib
import random
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from dsdvd.lab.bench.contenders import Contender
from dsdvd.lab.daemons import Daemon, Dsdvd
from dsdvd.lab.mesh import Lab
from dsdvd.lab.namespaces import LabError
from dsdvd.topology.model import Topology

Values: TypeAlias = dict[str, float]


@dataclass(slots=True)
class Trial:
    contender: Contender
    seed: int
    wait_for_others: Callable[[], object]  # so that no lab measures while another is starting
    daemons: list[Daemon] = field(default_factory=list)

    @contextlib.contextmanager
    def settled(
        self,
        topology: Topology,
        seconds: float,
        *arguments: str,
        prepare: Callable[[Lab], object] | None = None,
    ) -> Iterator[Lab]:
        """A lab in which the contender has run everywhere for at least `seconds`."""
        with Lab(topology, addressing="/32") as lab:
            if prepare:
                prepare(lab)
            self.daemons = self.contender.start(lab, *arguments)
            self.wait_for_others()
            # Repeats must meet the daemons' timers at different phases.
            time.sleep(seconds + random.Random(self.seed).uniform(0, 5))
            yield lab
            for daemon in self.daemons:
                if not daemon.running:
                    raise LabError(f"a daemon died: {daemon.log()[-1000:]}")
                if isinstance(daemon, Dsdvd) and (errors := daemon.events("internal_error")):
                    raise LabError(f"dsdvd logged an internal error: {errors[0]}")

    def cpu_seconds(self) -> list[float]:
        return [daemon.cpu_seconds() for daemon in self.daemons]
