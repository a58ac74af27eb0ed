"""The benchmark's scenarios in virtual time, each as a function from a seed to its figures.

docs/benchmarks.md describes them. Transfers are shorter here, since they take most of the CPU.
"""

import itertools
import random
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

from dsdvd.protocol.settings import Settings
from dsdvd.sim.results import Report, measure
from dsdvd.sim.simulation import Algorithm, Simulation, dsdv
from dsdvd.sim.world.network import Host, Network, Row
from dsdvd.sim.world.scenario import Flow, Restart, Scenario, Transfer, Wifi, node_address
from dsdvd.sim.world.wifi.medium import placed
from dsdvd.topology import layouts
from dsdvd.topology.model import Pair, Point, Topology
from dsdvd.topology.static import least_time
from dsdvd.topology.terrain import TERRAIN_APART, TERRAIN_FADING, Terrain

Figures: TypeAlias = dict[str, float]

_SETTLE = 60.0
_START_INTERVAL = 0.5
_TRANSFER = 8.0
_PATIENCE = 60.0  # Counted in place of a time that never came.


class Setup(NamedTuple):
    seed: int
    settings: Settings
    keyed: bool


def village(setup: Setup, fading: float = 3.0) -> Figures:
    layout = layouts.village(setup.seed)
    scenario, idle_at = _staggered(setup, layouts.positions(layout), Wifi(fading))
    light_at, tcp_at = idle_at + 30, idle_at + 50
    transfers = _in_turn(_village_pairs(setup.seed), tcp_at)
    scenario = replace(scenario, flows=[Flow(None, 20, light_at, tcp_at - 1)], transfers=transfers)
    run = Simulation(scenario, dsdv(setup.settings), watch=False)
    idle, light = _phase(run, idle_at, light_at), _phase(run, light_at, tcp_at)
    return {
        "idle air %": idle.airtime,
        "delivered %": _delivered(light.report),
        "air %": light.airtime,
        **_tcp(run, tcp_at),
    }


def terrain(setup: Setup) -> Figures:
    layout = layouts.hamlet(setup.seed)
    wifi = Wifi(TERRAIN_FADING, terrain=Terrain(), seed=setup.seed)
    scenario, flows_at = _staggered(setup, layouts.positions(layout), wifi)
    pairs, tcp_at = _terrain_pairs(setup.seed), flows_at + 46
    flows = [Flow(pair, 10, flows_at, tcp_at - 1) for pair in pairs[:4]]
    scenario = replace(scenario, flows=flows, transfers=_in_turn(pairs[4:], tcp_at))
    run = Simulation(scenario, dsdv(setup.settings), watch=False)
    phase = _phase(run, flows_at, tcp_at)
    figures = {"delivered %": _delivered(phase.report), "air %": phase.airtime}
    return figures | {"changes": phase.changes} | _tcp(run, tcp_at)


def room(setup: Setup) -> Figures:
    run, figures = _power_cut(setup, layouts.room(setup.seed, 40), [Flow(None, 50, 80, 89)])
    figures["start air %"] = _phase(run, None, 50).airtime
    figures["idle air %"] = _phase(run, 50, 80).airtime
    return figures | {"delivered %": _delivered(_phase(run, 80, 90).report)}


def town(setup: Setup, size: int = 100) -> Figures:
    """A large village after a power cut."""
    run, figures = _power_cut(setup, layouts.village(setup.seed, size))
    return figures | {"start air %": _phase(run, None, run.clock.now).airtime}


def swarm(setup: Setup) -> Figures:
    movement, rng = layouts.swarm(setup.seed), random.Random(setup.seed)
    scenario, _ = _staggered(setup, movement.positions(0), Wifi())
    ends = [rng.sample(range(movement.nodes), 2) for _ in range(10)]
    flows = [Flow((source, sink), 4, 40, 130) for source, sink in ends]
    scenario = replace(scenario, movement=movement, flows=flows)
    run = Simulation(scenario, dsdv(setup.settings), watch=False)
    phase = _phase(run, 40, 132)
    in_time = sum(delay <= 2 for flow in run.flows for delay in flow.delays)
    return {"delivered %": 100 * in_time / phase.report.sent, "air %": phase.airtime}


def relay(setup: Setup) -> Figures:
    scenario, at = _staggered(setup, layouts.positions(layouts.relays()), Wifi())
    at += random.Random(setup.seed).uniform(0, setup.settings.hello_interval)
    flow = replace(scenario, flows=[Flow((0, 3), 50, at - 5, at + 8)])
    tcp = replace(flow, transfers=[Transfer((0, 3), at - 5, at + 8)])
    figures = {}
    for name, variant in (("outage s", flow), ("under TCP s", tcp), ("idle s", scenario)):
        run = Simulation(variant, dsdv(setup.settings), watch=False)
        run.run_until(at)
        gone = run.network.tables.next_hop(0, node_address(3))
        run.apply(Restart(at, gone if gone in (1, 2) else 1, downtime=_PATIENCE))
        if variant.flows:
            run.flows[0].longest_gap = 0.0
            run.run_until(at + 9)
            figures[name] = run.flows[0].outage
        else:
            figures[name] = _time_until(run, partial(_avoids, run, gone), 0.1) - at
    return figures


TRIALS: dict[str, Callable[[Setup], Figures]] = {
    "village": village,
    "no-fading": partial(village, fading=0.0),
    "room": room,
    "swarm": swarm,
    "relay": relay,
    "terrain": terrain,
    "town": town,
}


def check_layout(trial: str, seed: int) -> None:
    """Raises TopologyError if this seed's houses stand too close for the trial's traffic."""
    if trial == "terrain":
        _terrain_pairs(seed)
    elif trial in ("village", "no-fading"):
        _village_pairs(seed)


def _village_pairs(seed: int) -> list[Pair]:
    return layouts.distant_pairs(layouts.village(seed), seed, 3)


def _terrain_pairs(seed: int) -> list[Pair]:
    return layouts.distant_pairs(layouts.hamlet(seed), seed, 7, TERRAIN_APART)


class _Phase(NamedTuple):
    report: Report
    airtime: float
    changes: int


def _phase(run: Simulation, start: float | None, end: float) -> _Phase:
    """With no `start`, airtime counts from the beginning."""
    if start is not None:
        run.run_until(start)
        run.restart_meter()
    before = run.network.totals.route_changes
    run.run_until(end)
    report = measure(run)
    if report.loops or not report.airtime:
        raise RuntimeError(f"seed {run.scenario.seed}: {run.checker.loops[:1]}")
    return _Phase(report, 100 * report.airtime.control, report.route_changes - before)


def _staggered(setup: Setup, points: Sequence[Point], wifi: Wifi) -> tuple[Scenario, float]:
    """Started as in the lab; and when it has settled."""
    scenario = Scenario(placed(points, wifi), 1000, setup.seed, channel=wifi, keyed=setup.keyed)
    settled_at = len(points) * _START_INTERVAL + _SETTLE
    return replace(scenario, start_interval=_START_INTERVAL, start_spread=0.1), settled_at


def _power_cut(
    setup: Setup, layout: Topology, flows: Sequence[Flow] = ()
) -> tuple[Simulation, Figures]:
    """All start within a second."""
    scenario, _ = _staggered(setup, layouts.positions(layout), Wifi())
    scenario = replace(scenario, start_interval=0.0, start_spread=1.0, flows=flows)
    run = Simulation(scenario, dsdv(setup.settings))
    _time_until(run, lambda: bool(run.reach.complete_at), 0.5)
    return run, {"routed s": min(run.reach.complete_at, default=_PATIENCE)}


def _time_until(run: Simulation, condition: Callable[[], bool], step: float) -> float:
    give_up_at = run.clock.now + _PATIENCE
    while not condition() and run.clock.now < give_up_at:
        run.run_until(run.clock.now + step)
    return run.clock.now


def _avoids(run: Simulation, gone: int) -> bool:
    other, next_hop = 1 + (gone != 2), run.network.tables.next_hop
    return all(
        next_hop(source, node_address(sink)) == other
        and next_hop(other, node_address(sink)) == sink
        for source, sink in ((0, 3), (3, 0))
    )


def _delivered(report: Report) -> float:
    return 100 * report.delivered / report.sent


def _in_turn(pairs: Sequence[Pair], start: float) -> list[Transfer]:
    starts = itertools.count(start, _TRANSFER)
    return [Transfer(pair, at, at + _TRANSFER) for pair, at in zip(pairs, starts, strict=False)]


def _tcp(run: Simulation, start: float) -> Figures:
    end = run.scenario.transfers[-1].stop
    phase = _phase(run, start, end)
    static = Simulation(run.scenario, _static(run.scenario), watch=False)
    static.run_until(end)
    ours, best = (statistics.fmean(c.throughput for c in one.connections) for one in (run, static))
    return {
        "TCP kbit/s": ours / 1000,
        "static": best / 1000,
        "TCP air %": phase.airtime,
        "TCP changes": phase.changes,
    }


def _static(scenario: Scenario) -> Algorithm:
    wifi, points = scenario.channel, layouts.positions(scenario.topology)
    assert isinstance(wifi, Wifi)
    shade = wifi.terrain.shade(len(points), wifi.seed) if wifi.terrain else None
    return partial(_StaticHost, hops=least_time(points, shade))


class _StaticHost(Host):
    def __init__(self, network: Network, index: int, hops: dict[Pair, int]) -> None:
        super().__init__(network, index)
        self._routes = {node_address(to): hop for (at, to), hop in hops.items() if at == index}

    def start(self) -> None:
        self.network.install(self.index, self._routes)

    def stop(self, restart: Restart) -> None:
        return

    def table(self) -> list[Row]:
        return [Row(destination, hop, None, {}) for destination, hop in self._routes.items()]
