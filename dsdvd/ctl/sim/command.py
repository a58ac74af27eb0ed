"""`dsdvctl sim`: checks the options, runs each algorithm and prints the results."""

import argparse
import json
import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial

from dsdvd.ctl.sim.options import build_algorithms, build_scenario, find_node
from dsdvd.ctl.sim.outputs import WriteError, check_outputs, created, writing
from dsdvd.ctl.sim.parser import OptionError
from dsdvd.ctl.sim.sweep import Case, plan
from dsdvd.ctl.sim.unused import unused_options
from dsdvd.ctl.sim.workers import results_of
from dsdvd.ctl.text import clean
from dsdvd.sim.display import means
from dsdvd.sim.display.progress import Progress
from dsdvd.sim.display.sheets import ResultSheet, TraceSheet, flatten
from dsdvd.sim.display.text import as_json, as_text
from dsdvd.sim.results import simulate
from dsdvd.topology.model import TopologyError
from dsdvd.topology.ns2 import movement_lines

_MOST_PLOT_ROWS = 12


def run(args: argparse.Namespace) -> int:
    sweeping = args.sweep or args.seeds
    # The message waits until the exception has let go of the run's memory.
    with suppress(MemoryError):
        try:
            (_run_sweep if sweeping else _run_once)(args)
        except (OptionError, TopologyError, WriteError) as error:
            _complain(str(error))
            return 1 if isinstance(error, WriteError) else 2
        return 0
    cure = "a smaller mesh" + (", or fewer --jobs" if sweeping else "")
    _complain(f"out of memory; it grows with the square of the nodes, so try {cure}")
    return 1


def _run_once(args: argparse.Namespace) -> None:
    scenario, algorithms = build_scenario(args, _complain), build_algorithms(args)
    topology = scenario.topology
    tables = [find_node(topology, name, "--table") for name in args.table or ()]
    target = find_node(topology, args.plot_to, "--plot-to") if args.plot_to else None
    check_outputs(args, [args.topology, args.movement])
    for remark in unused_options(args):
        _complain(remark)
    if args.save_movement is not None and scenario.movement:
        with created("--save-movement", args.save_movement) as file:
            file.writelines(movement_lines(scenario.movement, topology.names, scenario.duration))
    progress, runs = Progress(), {}

    def show(name: str, now: float) -> None:
        progress.show(f"{name}: {now:.0f} of {scenario.duration:g} virtual seconds")

    with ExitStack() as stack:
        stack.callback(progress.clear)
        trace = None
        if args.trace is not None:
            trace = TraceSheet(stack.enter_context(created("--trace", args.trace)), topology.names)
        for name, algorithm in algorithms.items():
            on_packet = partial(trace.add, name) if trace else None
            runs[name] = simulate(scenario, algorithm, partial(show, name), on_packet)

    results = [as_json(name, run, tables) for name, run in runs.items()]
    if getattr(args, "json", False):
        print(json.dumps(results if len(results) > 1 else results[0], indent=2))
    else:
        print(as_text(runs, tables))
    if args.csv is not None:
        with created("--csv", args.csv) as file:
            sheet = ResultSheet(file)
            for result in results:
                sheet.add(result)
    if args.plot is not None:
        from dsdvd.sim.display.plot import draw

        with writing("--plot", args.plot):
            draw(runs, target, args.plot)


def _run_sweep(args: argparse.Namespace) -> None:
    cases = plan(args)
    check_outputs(args, {path for _, one in cases for path in (one.topology, one.movement)})
    if args.plot and len({tuple(case.swept.values())[1:] for case in cases}) > _MOST_PLOT_ROWS:
        raise OptionError(
            f"--plot: the later sweeps make more rows than the limit of {_MOST_PLOT_ROWS}"
        )
    _check_cases(cases, args)
    progress, results = Progress(), []

    def show(done: int) -> None:
        progress.show(f"{done} of {len(cases)} runs{progress.time_left(done / len(cases))}")

    with ExitStack() as stack:
        stack.callback(progress.clear)
        sheet = None
        if args.csv is not None:
            sheet = ResultSheet(stack.enter_context(created("--csv", args.csv)))
        for result in stack.enter_context(closing(results_of(cases, args.jobs, show))):
            results.append(result)
            if sheet:
                sheet.add(result)

    summary = means.summarise(list(map(flatten, results)), list(cases[0].swept))
    print(json.dumps(results, indent=2) if getattr(args, "json", False) else means.as_text(summary))
    if args.plot is not None:
        from dsdvd.sim.display.curves import draw

        with writing("--plot", args.plot):
            draw(summary, args.plot)


def _check_cases(cases: Sequence[Case], args: argparse.Namespace) -> None:
    """So that a bad value does not end the sweep hours into it."""
    notes: list[str] = []
    progress, first = Progress(), cases[0].args.algorithm
    try:
        for number, case in enumerate(cases):
            if case.args.algorithm == first:
                progress.show(f"checking run {number + 1} of {len(cases)}")
                build_scenario(case.args, notes.append)
                build_algorithms(case.args)
    except (OptionError, TopologyError) as error:
        raise OptionError(f"{error} (with {case})") from None
    finally:
        progress.clear()
    if args.seed and args.seeds:
        notes.append("--seed has no effect with --seeds")
    if args.seeds and len(args.seeds) == 1 < args.seeds[0]:
        notes.append(f"--seeds: that is one seed; for so many, use 1-{args.seeds[0]}")
    last = argparse.Namespace(**vars(cases[-1].args) | {"algorithm": args.algorithm})
    for note in dict.fromkeys([*notes, *unused_options(last)]):
        _complain(note)


def _complain(message: str) -> None:
    print(f"dsdvctl sim: {clean(message)}", file=sys.stderr)
