"""How control airtime grows with a village on the 802.11 channel: scripts/sim-bench --villages."""

import time
from collections.abc import Iterable

from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.display.progress import Progress
from dsdvd.sim.results import Report, measure
from dsdvd.sim.simulation import Simulation, dsdv
from dsdvd.sim.world.scenario import Scenario, Wifi
from dsdvd.sim.world.wifi.medium import placed
from dsdvd.topology.layouts import positions, village

VILLAGES = (16, 50, 100, 250, 500)
START_UP, DURATION = 60, 120
COLUMNS = ["nodes", "all route after", "route at end", "loops"]
COLUMNS += ["start-up mean", "start-up busiest", "idle mean", "idle busiest", "CPU s"]


def run_village(nodes: int, profile: str, seed: int) -> list[str]:
    """One row: all nodes start within a second, and carry no traffic."""
    cpu, progress, wifi = time.process_time(), Progress(), Wifi()
    topology = placed(positions(village(seed, nodes)), wifi)
    scenario = Scenario(topology, DURATION, seed, channel=wifi)
    simulation = Simulation(scenario, dsdv(PROFILES[profile]))
    reports = []
    for second in range(1, DURATION + 1):
        simulation.run_until(second)
        if second in (START_UP, DURATION):
            reports.append(measure(simulation))
            simulation.restart_meter()
        progress.show(f"{nodes} nodes, {profile}: {second} of {DURATION} virtual seconds")
    progress.clear()
    last = reports[-1]
    return [
        str(nodes),
        "never" if last.convergence_time is None else f"{last.convergence_time:.1f} s",
        f"{last.reachable:.2%}",
        str(last.loops),
        *(cell for report in reports for cell in _neighborhoods(report)),
        f"{time.process_time() - cpu:.1f}",
    ]


def _neighborhoods(report: Report) -> Iterable[str]:
    assert report.airtime
    return f"{report.airtime.mean_neighborhood:.2%}", f"{report.airtime.busiest_neighborhood:.2%}"
