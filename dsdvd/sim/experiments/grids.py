"""The simulator's speed, and how control traffic grows with the mesh: scripts/sim-bench."""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.display.progress import Progress
from dsdvd.sim.experiments.villages import COLUMNS as VILLAGE_COLUMNS
from dsdvd.sim.experiments.villages import VILLAGES, run_village
from dsdvd.sim.results import measure
from dsdvd.sim.simulation import Simulation, dsdv
from dsdvd.sim.world.scenario import Scenario
from dsdvd.topology.generate import grid

GRIDS = {50: (10, 5), 100: (10, 10), 200: (20, 10), 500: (25, 20), 1000: (40, 25)}
SETTLE_TIME = 60.0
_COLUMNS = ["nodes", "virtual s", "converged", "loops", "idle B/node/s"]
_COLUMNS += ["wall s", " CPU s", "virtual s/CPU s", "peak MB"]


def run_grid(nodes: int, profile: str, duration: float) -> list[str]:
    """One row. Meant for a process of its own, so that the peak memory is this run's."""
    wall, cpu, progress = time.monotonic(), time.process_time(), Progress()
    simulation = Simulation(Scenario(grid(*GRIDS[nodes]), duration), dsdv(PROFILES[profile]))
    totals, settled_bytes = simulation.network.totals, 0
    for second in range(1, round(duration) + 1):
        simulation.run_until(second)
        if second == SETTLE_TIME:
            settled_bytes = totals.control_bytes
        progress.show(f"{nodes} nodes, {profile}: {second} of {duration:g} virtual seconds")
    report = measure(simulation)
    progress.clear()
    cpu = time.process_time() - cpu
    return [
        str(nodes),
        f"{duration:g}",
        "never" if report.convergence_time is None else f"{report.convergence_time:.1f} s",
        str(report.loops),
        f"{(totals.control_bytes - settled_bytes) / nodes / (duration - SETTLE_TIME):.1f}",
        f"{time.monotonic() - wall:.1f}",
        f"{cpu:.1f}",
        f"{duration / cpu:.1f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
    ]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/sim-bench", description="Measure the simulator, and DSDV on growing meshes."
    )
    add = parser.add_argument_group("tables (default: both, at every size)").add_argument
    add("--sizes", type=int, nargs="+", choices=GRIDS, help="grids on the ideal channel")
    add("--villages", type=int, nargs="*", choices=VILLAGES, help="villages on 802.11")
    parser.add_argument("--seed", type=int, default=0, help="of the villages")
    parser.add_argument("--profile", choices=PROFILES, help="only this profile")
    args = parser.parse_args(argv)

    both = args.sizes is None and args.villages is None
    profiles = [args.profile] if args.profile else list(PROFILES)
    if both or args.sizes:
        _print_grids(args.sizes or list(GRIDS), profiles)
    if both or args.villages is not None:
        _print_villages(args.villages or list(VILLAGES), profiles, args.seed)
    return 0


def _print_villages(sizes: list[int], profiles: list[str], seed: int) -> None:
    columns = VILLAGE_COLUMNS
    for profile in profiles:
        print(f"{profile} profile on 802.11: control airtime per neighbourhood")
        print(_line(columns, columns), flush=True)
        for nodes in sorted(set(sizes)):
            print(_line(run_village(nodes, profile, seed), columns), flush=True)
        print(flush=True)


def _print_grids(sizes: list[int], profiles: list[str]) -> None:
    for profile in profiles:
        print(f"{profile} profile\n{_line(_COLUMNS)}", flush=True)
        for nodes in sorted(set(sizes)):
            # After settling, a whole number of the profile's periods.
            window = max(30.0, PROFILES[profile].update_interval)
            duration = 300.0 if nodes <= 100 else SETTLE_TIME + window
            with ProcessPoolExecutor(1) as pool:
                print(_line(pool.submit(run_grid, nodes, profile, duration).result()), flush=True)
        print(flush=True)


def _line(cells: list[str], columns: list[str] = _COLUMNS) -> str:
    return "  ".join(cell.rjust(len(title)) for cell, title in zip(cells, columns, strict=True))


if __name__ == "__main__":
    sys.exit(main())
