"""Runs many fault schedules against both DSDV profiles: scripts/sim-schedules."""

import argparse
import re
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from dsdvd.protocol.addresses import Prefix, format_prefix, parse_prefix
from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.display.progress import Progress
from dsdvd.sim.experiments.schedules import check_schedule, make_schedule
from dsdvd.sim.world.scenario import Announce, Scenario, Withdraw


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/sim-schedules", description="Check DSDV under random fault schedules."
    )
    parser.add_argument("--count", type=int, default=10_000, help="schedules to run (10000)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (0)")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print and run one schedule")
    parser.add_argument(
        "--trace", type=parse_prefix, nargs="+", metavar="PREFIX", help="print all news of these"
    )
    parser.add_argument("--profile", choices=PROFILES, help="only this profile")
    parser.add_argument("--jobs", type=int, default=2, help="processes (2)")
    args = parser.parse_args(argv)
    if args.count < 1 or args.jobs < 1:
        parser.error("--count and --jobs must be at least 1")
    profiles = [args.profile] if args.profile else list(PROFILES)

    seeds = range(args.first, args.first + args.count)
    if args.replay is not None:
        seeds = range(args.replay, args.replay + 1)
        print(describe(make_schedule(args.replay)), flush=True)
    cases = [(seed, profile) for seed in seeds for profile in profiles]
    progress, failures, cpu = Progress(), 0, 0.0
    with ProcessPoolExecutor(args.jobs) as pool:
        results = zip(
            cases, pool.map(partial(_check, args.trace), cases, chunksize=10), strict=True
        )
        for done, ((seed, profile), (problem, spent)) in enumerate(results, 1):
            cpu += spent
            if problem:
                failures += 1
                progress.clear()
                print(f"--replay {seed} --profile {profile}: {problem}", flush=True)
            progress.show(f"{done} of {len(cases)} runs, {failures} failed")
    progress.clear()
    print(f"{1000 * cpu / len(cases):.0f} ms of CPU a run")
    print(f"{len(cases) - failures} passed, {failures} failed")
    return 1 if failures else 0


def describe(scenario: Scenario) -> str:
    links = (
        f"{link.a}-{link.b}" + (f"({link.cost:g})" if link.cost != 1 else "")
        for link in scenario.topology.links
    )
    lines = [
        f"links (cost): {' '.join(links)}",
        f"node N is 10.0.0.N+1, and starts at sequence number {scenario.first_sequence}",
        "the nodes share a key" if scenario.keyed else "the nodes have no key",
        str(scenario.channel),
        *map(str, scenario.flows),
    ]
    for fault in scenario.faults:
        line = str(fault)
        if isinstance(fault, Announce | Withdraw):
            line = line.replace(str(fault.prefix), format_prefix(fault.prefix))
        lines.append(line)
    return re.sub(r"(\.\d{4})\d+", r"\1", "\n".join(lines))


def _check(trace: list[Prefix] | None, case: tuple[int, str]) -> tuple[str | None, float]:
    started = time.process_time()
    try:
        problem = check_schedule(make_schedule(case[0]), PROFILES[case[1]], trace=trace)
    except Exception:  # A crash is a finding like any other, and the rest must still run.
        problem = traceback.format_exc(limit=-2).rstrip()
    return problem, time.process_time() - started


if __name__ == "__main__":
    sys.exit(main())
