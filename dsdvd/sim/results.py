"""Runs a simulation to its end and measures it."""

import bisect
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dsdvd.sim.checks.reachability import stretch
from dsdvd.sim.simulation import Algorithm, Simulation
from dsdvd.sim.world.network import PacketEvent
from dsdvd.sim.world.scenario import Announce, Flap, Restart, Scenario, Withdraw
from dsdvd.sim.world.wifi.airtime import Airtime

_SAMPLES = 400


@dataclass(frozen=True, slots=True)
class TransferReport:
    source: str
    target: str
    throughput: float  # Bits of payload a second.
    round_trip: float | None


@dataclass(frozen=True, slots=True)
class Report:
    """The fields are those of `dsdvctl sim --json`. None means "never" or "does not apply"."""

    loops: int
    loop_time: float
    transient_loops: int
    reachable: float
    connected: float
    convergence_time: float | None
    repair_time: float | None
    repair_times: list[float | None]
    stretch: float | None
    route_changes: int
    control_bytes: int
    control_frames: int
    control_bytes_per_node_second: float
    probe_bytes: int
    probe_frames: int
    sent: int
    delivered: int
    delivery: float | None
    delivery_with_path: float | None
    longest_outage: float | None
    delay: float | None
    routing_load: float | None
    airtime: Airtime | None
    transfers: list[TransferReport]


class Sample(NamedTuple):
    time: float
    control_bytes: int
    route_changes: int


class Run(NamedTuple):
    report: Report
    simulation: Simulation
    samples: list[Sample]


def simulate(
    scenario: Scenario,
    algorithm: Algorithm,
    progress: Callable[[float], None] | None = None,
    on_packet: Callable[[PacketEvent], None] | None = None,
) -> Run:
    """`progress` is told the virtual time now and then."""
    simulation = Simulation(scenario, algorithm)
    simulation.network.on_packet = on_packet
    totals = simulation.network.totals
    samples = [Sample(0.0, 0, 0)]
    for step in range(1, _SAMPLES + 1):
        now = scenario.duration * step / _SAMPLES
        simulation.run_until(now)
        samples.append(Sample(now, totals.control_bytes, totals.route_changes))
        if progress:
            progress(now)
    return Run(measure(simulation), simulation, samples)


def measure(simulation: Simulation) -> Report:
    network, reach, flows = simulation.network, simulation.reach, simulation.flows
    now, totals, loops = simulation.clock.now, network.totals, simulation.checker.loops
    names = simulation.scenario.topology.names
    reach.look()

    def time_until_routed(since: float) -> float | None:
        index = bisect.bisect_left(reach.complete_at, since)
        return reach.complete_at[index] - since if index < len(reach.complete_at) else None

    repairs = [time_until_routed(at) for at in disturbances(simulation.scenario) if at <= now]
    sent, delivered = sum(f.sent for f in flows), sum(f.delivered for f in flows)
    deliverable = sum(f.deliverable for f in flows)
    return Report(
        loops=len(loops),
        loop_time=sum(
            ((now if loop.ended_at is None else loop.ended_at) - loop.formed_at for loop in loops),
            0.0,
        ),
        transient_loops=len(simulation.checker.seen) - len(loops),
        reachable=reach.share(reach.routed_pairs()),
        connected=reach.share(reach.connected_pairs()),
        convergence_time=time_until_routed(0.0),
        repair_time=None if None in repairs else max((t or 0.0 for t in repairs), default=None),
        repair_times=repairs,
        stretch=stretch(network),
        route_changes=totals.route_changes,
        control_bytes=totals.control_bytes,
        control_frames=totals.control_frames,
        control_bytes_per_node_second=totals.control_bytes / reach.size / now if now else 0.0,
        probe_bytes=totals.probe_bytes,
        probe_frames=totals.probe_frames,
        sent=sent,
        delivered=delivered,
        delivery=delivered / sent if sent else None,
        delivery_with_path=(
            sum(f.deliverable_delivered for f in flows) / deliverable if deliverable else None
        ),
        longest_outage=max((f.outage for f in flows if f.flow.ends and f.sent), default=None),
        delay=_mean([delay for f in flows for delay in f.delays]),
        routing_load=(
            (totals.control_frames + totals.probe_frames) / delivered if delivered else None
        ),
        airtime=simulation.meter.read() if simulation.meter else None,
        transfers=[
            TransferReport(
                names[c.transfer.ends[0]],
                names[c.transfer.ends[1]],
                c.throughput,
                _mean(c.round_trips),
            )
            for c in simulation.connections
        ],
    )


def _mean(values: Sequence[float]) -> float | None:
    return statistics.fmean(values) if values else None


def disturbances(scenario: Scenario) -> list[float]:
    """When links or nodes came or went, after the start."""
    times = set()
    for fault in scenario.faults:
        if not isinstance(fault, Announce | Withdraw):
            times.add(fault.at)
        if isinstance(fault, Flap) or (isinstance(fault, Restart) and fault.kind == "cold"):
            times.add(fault.at + fault.downtime)
    return sorted(time for time in times if 0 < time <= scenario.duration)
