"""A trial on the channel: starting the mesh, and the phases that scenarios are made of."""

import contextlib
import operator
import statistics
import time
from collections.abc import Iterator, Sequence

from dsdvd.lab.airtime import Usage
from dsdvd.lab.channel import ChannelEnded
from dsdvd.lab.load import Scatter, Stream
from dsdvd.lab.mesh import Lab
from dsdvd.lab.private import PrivateMesh
from dsdvd.lab.waiting import paced
from dsdvd.lab.watch import RouteWatch
from dsdvd.topology.model import Pair, Topology
from dsdvd.topology.static import least_time
from tools.bench import static
from tools.bench.contenders import STATIC
from tools.bench.trial import Trial, Values, Void
from tools.bench.wifi.conditions import Conditions

START_CORES = 0.85  # for a Python daemon every half second
VILLAGE_CORES = 0.7  # for its channel under TCP
_START_INTERVAL = 0.5
_IDLE = 30
_MOST_LATE = 0.03
_LONGEST_WAIT = 0.05  # a room of 40 alone on two cores stays under half of this
_QUICK = 1 / 3
_SLOW_RATES = {"1": 0.25, "2": 0.4}  # fewer frames fit the channel, so it takes less CPU


class Phase:
    """A measured stretch. It voids the run if the daemons or the channel were short of CPU."""

    def __init__(self, run: "Run", name: str) -> None:
        self._run, self._name = run, name
        self._began, self._queued = run.lab.channel.usage(), run.trial.run_queue()

    def end(self) -> Usage:
        usage = self._run.lab.channel.usage() - self._began
        seconds, waits = map(operator.sub, self._run.trial.run_queue(), self._queued)
        if waits and (mean := seconds / waits) > _LONGEST_WAIT:
            raise Void(f"daemons waited {mean:.2f} s at a time for a CPU during {self._name}")
        if usage.late > _MOST_LATE:
            raise Void(f"the channel was late for {usage.late:.1%} of {self._name}")
        return usage


class Run:
    def __init__(self, trial: Trial, conditions: Conditions, lab: Lab) -> None:
        self.trial, self.lab = trial, lab
        self._conditions = conditions

    def scaled(self, seconds: float) -> float:
        return seconds * (_QUICK if self._conditions.quick else 1)

    def start(self, *, together: bool = False) -> float:
        """`launch`, and then give up the CPU that `built` holds."""
        started_at = self.launch(together=together)
        self.trial.ask(0)
        return started_at

    def launch(self, *, together: bool) -> float:
        """Start the daemons half a second apart, or all at once. Returns when the last began."""
        contender, nodes, channel = self.trial.contender, self.lab.nodes, self.lab.channel
        if contender.program == STATIC:
            static.install(nodes, least_time(list(channel.positions.values()), channel.shades))
        else:
            mesh = PrivateMesh(self.lab) if contender.private else None
            for number in paced(0 if together else _START_INTERVAL, len(nodes)):
                node, config = nodes[number], None
                if mesh:
                    mesh.seal(node)
                    config = mesh.config(node) + (contender.config or "")
                self.trial.daemons.append(contender.launch(node, config))
        started_at = time.monotonic()
        if contender.is_dsdvd:  # Until then they take the CPU that this lab holds.
            for node in nodes:
                contender.wait_ready(node)
        return started_at

    def saturating(self, cores: float) -> contextlib.AbstractContextManager[None]:
        """A turn for a phase that fills the channel, which takes `cores` at the usual rates."""
        return self.trial.turn(cores * _SLOW_RATES.get(self._conditions.rate, 1))

    def idle(self) -> Usage:
        return self._wait(self.scaled(_IDLE))

    def baseline(self) -> Usage:
        """Idle time that later phases are judged against, so never shortened."""
        return self._wait(_IDLE)

    def light_traffic(self, rate: float) -> Values:
        with Scatter(self.lab.nodes, self.trial.seed) as scatter:
            phase = Phase(self, "the light traffic")
            scatter.send(rate, self.scaled(20))
            control = phase.end().control
            return {"delivered": 100 * scatter.delivery(), "traffic_airtime": 100 * control}

    def flows(self, pairs: Sequence[Pair], rate: float, seconds: float) -> Values:
        """Datagrams between these pairs, out of step: frames sent at one instant collide."""
        ends = [(self.lab.nodes[source], self.lab.nodes[sink]) for source, sink in pairs]
        with RouteWatch(self.lab.nodes) as watch:
            phase = Phase(self, "the flows")
            flows = [self.lab.flow(*ends[n], rate) for n in paced(1 / rate / len(ends), len(ends))]
            self._watch(watch, seconds)
            values = {"airtime": 100 * phase.end().control, "changes": watch.changes()}
        delivered = statistics.mean(flow.stop().delivery for flow in flows)
        return {"delivered": 100 * delivered, **values}

    def transfers(self, pairs: Sequence[Pair], seconds: float, cores: float) -> Values:
        """One TCP transfer after another. One that never connects counts as 0."""
        rates = []
        with self.saturating(cores), RouteWatch(self.lab.nodes) as watch:
            phase = Phase(self, "the TCP transfers")
            for source, sink in pairs:
                with Stream(self.lab.nodes[source], self.lab.nodes[sink]) as stream:
                    began = time.monotonic()
                    self._watch(watch, seconds)
                    rates.append(8 * stream.received / (time.monotonic() - began))
            return {
                "throughput": statistics.mean(rates) / 1000,
                "tcp_airtime": 100 * phase.end().control,
                "tcp_changes": watch.changes(),
            }

    def _watch(self, watch: RouteWatch, seconds: float) -> None:
        for _ in paced(1, 1 + round(self.scaled(seconds))):
            watch.changes()  # before the kernel's buffer fills

    def _wait(self, seconds: float) -> Usage:
        phase = Phase(self, "the idle time")
        time.sleep(seconds)
        return phase.end()


@contextlib.contextmanager
def built(trial: Trial, conditions: Conditions, layout: Topology) -> Iterator[Run]:
    """A lab with no daemons yet. It holds the CPU that starting them takes, until `start`."""
    trial.ask(START_CORES)
    is_dsdvd, wifi = trial.contender.is_dsdvd, conditions.wifi(trial.seed)
    with (
        Lab(layout, addressing="/24" if is_dsdvd else "/32", wifi=wifi) as lab,
        trial.supervising(lab),
    ):
        if not is_dsdvd:
            trial.ask(0)
        try:
            yield Run(trial, conditions, lab)
        except ChannelEnded as error:  # which is no fault of the contender's
            raise Void(str(error)) from None


@contextlib.contextmanager
def settled(
    trial: Trial, conditions: Conditions, layout: Topology, seconds: float = 60
) -> Iterator[Run]:
    with built(trial, conditions, layout) as run:
        run.start()
        trial.settle(run.scaled(seconds))
        yield run
