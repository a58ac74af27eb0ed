"""The command line of scripts/bench, and the jobs that it asks for."""

import argparse
from dataclasses import replace
from pathlib import Path

from dsdvd.lab.channel import RATES, STANDARDS
from dsdvd.lab.namespaces import LabError, find_program
from dsdvd.topology.files import load_topology
from dsdvd.topology.terrain import Terrain
from tools.bench.catalogue import MESH, scenarios
from tools.bench.contenders import CONTENDERS, OTHER, OTHERS, STATIC
from tools.bench.jobs import Job
from tools.bench.scenario import WIFI, Scenario
from tools.bench.wifi import catalogue
from tools.bench.wifi.conditions import Conditions, split_name

_DEVIATIONS = {
    "--walls": "a fixed loss between each pair",
    "--aerials": "a fixed loss at each sender",
    "--fades": "fades that last",
}


def parse() -> argparse.Namespace:
    every = [*catalogue.scenarios(Conditions()), *scenarios({})]
    groups = [WIFI, "recovery", "queue", "multicast", "private", "links"]
    names = [*dict.fromkeys(split_name(scenario.name)[0] for scenario in every), "mesh", *groups]
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Run dsdvd, babeld and BIRD through the same scenarios. "
        "The exit status is 1 if a target is missed, or a run fails or stays void.",
    )
    add, usual = parser.add_argument, Conditions()

    def add_files(flag: str, text: str) -> None:
        add(flag, action="append", default=[], type=Path, metavar="FILE", help=text)

    add("scenario", nargs="*", help=f"{', '.join(names)}; the last six are groups (default: all)")
    add("-c", "--contender", action="append", choices=CONTENDERS, help="repeatable (default: all)")
    add("--dsdvd", type=Path, metavar="PROGRAM", help=f"another build: {' or '.join(OTHERS)}")
    add_files("--topology", "a real mesh for the mesh scenario; repeatable")
    add("--fading", type=float, default=usual.fading, metavar="M", help="Nakagami's m; 0 for none")
    add("--rate", choices=RATES, default=usual.rate, help="of unicasts on the channel, in Mbit/s")
    add("--standard", choices=STANDARDS, default=usual.standard, help="of 802.11 (default: g)")
    for flag, what in _DEVIATIONS.items():
        add(flag, type=float, default=0, metavar="DB", help=f"deviation of {what} (default: 0)")
    lasting = "how long a fade lasts, in seconds (default: %(default)g)"
    add("--fade-time", type=float, default=usual.terrain.fade_time, metavar="S", help=lasting)
    add("--quick", action="store_true", help="on the channel: one seed, and a third of the time")
    add("--repeats", type=int, metavar="N", help="runs of each (default: depends on the scenario)")
    add("--seed", type=int, default=1, metavar="N", help="of the first run (default: 1)")
    add("--cores", type=float, metavar="N", help="CPU to fill with labs (default: most of it)")
    add("--output", type=Path, default="build/bench", metavar="DIR", help="default: %(default)s")
    add("--logs", type=Path, metavar="DIR", help="keep the daemons' logs here")
    add_files("--merge", "start from this results.json; repeatable, and later results win")
    add("--report", action="store_true", help="run nothing; only report what --merge gives")
    add("--page", type=Path, metavar="FILE", help="also put the table and plot in this page")
    options = parser.parse_intermixed_args()
    if unknown := set(options.scenario).difference(names):
        parser.error(f"no scenario is called {unknown.pop()!r}; choose from {', '.join(names)}")
    if "mesh" in options.scenario and not options.topology:
        parser.error("the mesh scenario needs --topology FILE")
    if (others := _others(options)) and not options.dsdvd:
        parser.error(f"the contender {others[0]} needs --dsdvd PROGRAM")
    if options.repeats is not None and options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.cores is not None and not options.cores > 0:
        parser.error("--cores must be above 0")
    if options.report and not options.merge:
        parser.error("--report needs --merge FILE")
    if len({path.stem for path in options.topology}) < len(options.topology):
        parser.error("topology files need different names, which label their results")
    try:
        options.conditions = _conditions(options)
    except LabError as error:
        parser.error(str(error))
    if options.conditions != usual and not options.scenario:
        options.scenario = [WIFI]
    return options


def _conditions(options: argparse.Namespace) -> Conditions:
    terrain = Terrain(options.walls, options.aerials, options.fades, options.fade_time)
    conditions = Conditions(options.fading, options.rate, options.quick, options.standard, terrain)
    conditions.wifi(options.seed)  # which checks them
    if not terrain.fades and terrain.fade_time != Conditions().terrain.fade_time:
        raise LabError("--fade-time needs --fades DB")
    if "terrain" in options.scenario and conditions.shapes_signal:
        raise LabError("the terrain scenario sets its own fading, walls, aerials and fades")
    return conditions


def jobs(options: argparse.Namespace) -> list[Job]:
    meshes = {path.stem: load_topology(path) for path in options.topology}
    contenders = dict(CONTENDERS)
    for name in OTHERS if options.dsdvd else ():
        contenders[name] = replace(CONTENDERS[name], executable=find_program(options.dsdvd))
    chosen = [
        Job(scenario, name, contenders[name], options.seed + repeat, options.logs)
        for scenario in [*catalogue.scenarios(options.conditions), *scenarios(meshes)]
        if _answers_to(scenario) & {*options.scenario, MESH}
        or not (options.scenario or scenario.by_name)
        for repeat in range(options.repeats or scenario.repeats)
        for name in _contenders(scenario, options)
    ]
    for program in {job.contender.program for job in chosen} - {STATIC}:
        find_program(program)
    return chosen


def _answers_to(scenario: Scenario) -> set[str]:
    if scenario.name.startswith(MESH):
        return {MESH}
    name = split_name(scenario.name)[0]
    if scenario.by_name:
        return {name}
    if scenario.wave != WIFI:
        return {name, "links"}
    if name in catalogue.DEEP_QUEUE:
        return {name, WIFI, "queue"}
    if name.startswith("private-"):
        return {name, WIFI, "private"}
    if name in catalogue.MULTICAST:
        return {name, WIFI, "multicast"}
    return {name, WIFI, "recovery"} if name in catalogue.TROUBLES else {name, WIFI}


def _contenders(scenario: Scenario, options: argparse.Namespace) -> list[str]:
    wanted = set(options.contender or CONTENDERS)
    if scenario.wave != WIFI:
        wanted.add(STATIC)  # it costs next to nothing there
    names = [name for name in scenario.contenders if name in wanted]
    return names + (_others(options) or [OTHER]) if options.dsdvd else names


def _others(options: argparse.Namespace) -> list[str]:
    return [name for name in OTHERS if name in (options.contender or [])]
