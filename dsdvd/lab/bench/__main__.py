"""The command line of scripts/bench."""

import argparse
import os
import shutil
import sys
import time
from pathlib import Path

from dsdvd.lab.bench.catalogue import MESH, scenarios
from dsdvd.lab.bench.contenders import CONTENDERS, STATIC
from dsdvd.lab.bench.figures import figures, number
from dsdvd.lab.bench.results import Results
from dsdvd.lab.bench.table import fill_page, render
from dsdvd.lab.bench.waves import Job, plan, run_wave
from dsdvd.lab.launch import launch
from dsdvd.lab.namespaces import LabError, find_program
from dsdvd.topology.files import load_topology


def main() -> int:
    options = _parse()
    results = Results()
    for path in options.merge:
        results.load(path)
    jobs = [] if options.report else _jobs(options)
    options.output.mkdir(parents=True, exist_ok=True)
    saved = options.output / "results.json"
    if saved.exists():  # it may hold a long run
        shutil.copyfile(saved, saved.with_name("previous.json"))
    _run(plan(jobs, options.cores), results, saved)
    if not results.all():
        raise LabError("there are no results: nothing matches that choice")

    # Imported late, since every trial is a fork of this process.
    from dsdvd.lab.bench.plot import plot

    table = render(results)
    print(table)
    results.save(saved)
    (options.output / "results.md").write_text(table)
    plot(results, options.output / "results.png")
    print(f"Wrote results.json, results.md and results.png in {options.output}")
    if options.page:
        picture = options.page.with_suffix(".png")
        fill_page(options.page, f"{table}\n![The headline figures as bar charts]({picture.name})\n")
        plot(results, picture)
    missed = any(figure.met(results) is False for figure in figures(results))
    return int(missed or any(result.error for result in results.all()))


def _parse() -> argparse.Namespace:
    names = [*(scenario.name for scenario in scenarios({})), "mesh"]
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Run dsdvd, babeld and BIRD through the same scenarios. "
        "The exit status is 1 if a target is missed or a run fails.",
    )
    add = parser.add_argument
    add("scenario", nargs="*", help=f"{', '.join(names)} (default: all)")
    add("-c", "--contender", action="append", choices=CONTENDERS, help="repeatable (default: all)")
    add(
        "--topology",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="a real mesh for the mesh scenario; repeatable",
    )
    add("--repeats", type=int, metavar="N", help="runs of each (default: depends on the scenario)")
    add("--seed", type=int, default=1, metavar="N", help="of the first run (default: 1)")
    add(
        "--cores",
        type=float,
        default=0.6 * len(os.sched_getaffinity(0)),
        metavar="N",
        help="CPU to fill with labs running side by side (default: %(default).1f)",
    )
    add(
        "--output",
        type=Path,
        default=Path("build/bench"),
        metavar="DIR",
        help="default: %(default)s",
    )
    add(
        "--merge",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="start from this results.json; repeatable, and later results win",
    )
    add("--report", action="store_true", help="run nothing; only report what --merge gives")
    add("--page", type=Path, metavar="FILE", help="also put the table and plot in this page")
    options = parser.parse_intermixed_args()
    if unknown := set(options.scenario).difference(names):
        parser.error(f"no scenario is called {unknown.pop()!r}; choose from {', '.join(names)}")
    if "mesh" in options.scenario and not options.topology:
        parser.error("the mesh scenario needs --topology FILE")
    if options.repeats is not None and options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.report and not options.merge:
        parser.error("--report needs --merge FILE")
    if len({path.stem for path in options.topology}) < len(options.topology):
        parser.error("topology files need different names, which label their results")
    return options


def _jobs(options: argparse.Namespace) -> list[Job]:
    meshes = {path.stem: load_topology(path) for path in options.topology}
    jobs = [
        Job(scenario, contender, options.seed + repeat)
        for scenario in scenarios(meshes)
        if scenario.name in (options.scenario or [scenario.name]) or scenario.name.startswith(MESH)
        for contender in scenario.contenders
        if contender in (options.contender or CONTENDERS) or contender == STATIC
        for repeat in range(options.repeats or scenario.repeats)
    ]
    for program in {CONTENDERS[job.contender].program for job in jobs} - {STATIC}:
        find_program(program)
    return jobs


def _run(waves: list[list[Job]], results: Results, path: Path) -> None:
    began, done, total = time.monotonic(), 0, sum(map(len, waves))

    def progress(text: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - began), 60)
        print(f"[{minutes:2}:{seconds:02} {done:3}/{total}] {text}", file=sys.stderr, flush=True)

    for position, wave in enumerate(waves):
        names = ", ".join(dict.fromkeys(job.scenario.name for job in wave))
        left = sum(map(_duration, waves[position:])) / 60
        progress(f"starting {names} (labs: {len(wave)}); about {left:.0f} min to go in all")
        for result in run_wave(wave):
            done += 1
            results.add(result)
            results.save(path)  # an interrupted run keeps what it has
            values = ", ".join(f"{key} {number(value)}" for key, value in result.values.items())
            outcome = f"failed: {result.error!r}" if result.error else values
            progress(f"{result.scenario}, {result.contender}, seed {result.seed}: {outcome}")


def _duration(wave: list[Job]) -> float:
    slow_starters = sum(job.scenario.nodes for job in wave if CONTENDERS[job.contender].is_dsdvd)
    return max(job.scenario.seconds for job in wave) + 0.5 * slow_starters / (os.cpu_count() or 1)


if __name__ == "__main__":
    launch("bench", main)
