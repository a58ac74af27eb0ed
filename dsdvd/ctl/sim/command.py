"""`dsdvctl sim`: checks the options, runs each algorithm and prints the results."""

import argparse
import importlib.util
import json
import sys
from functools import partial
from pathlib import Path

from dsdvd.ctl.sim.options import build_algorithms, build_scenario, find_node
from dsdvd.ctl.sim.parser import OptionError
from dsdvd.sim.display.progress import Progress
from dsdvd.sim.display.text import as_json, as_text
from dsdvd.sim.results import simulate
from dsdvd.topology.model import TopologyError

_PLOT_FORMATS = (".png", ".svg", ".pdf")


def run(args: argparse.Namespace) -> int:
    try:
        scenario, algorithms = build_scenario(args), build_algorithms(args)
        tables = [find_node(scenario.topology, name, "--table") for name in args.table or ()]
        target = find_node(scenario.topology, args.plot_to, "--plot-to") if args.plot_to else 0
        if args.plot is not None:
            _check_plot(Path(args.plot))
    except (OptionError, TopologyError) as error:
        _complain(str(error))
        return 2

    progress = Progress()

    def show(name: str, now: float) -> None:
        progress.show(f"{name}: {now:.0f} of {scenario.duration:g} virtual seconds")

    try:
        runs = {name: simulate(scenario, a, partial(show, name)) for name, a in algorithms.items()}
    finally:
        progress.clear()

    if getattr(args, "json", False):
        results = [as_json(name, run, tables) for name, run in runs.items()]
        print(json.dumps(results if len(results) > 1 else results[0], indent=2))
    else:
        print(as_text(runs, tables))
    if args.plot is not None:
        from dsdvd.sim.display.plot import draw

        try:
            draw(runs, target, args.plot)
        except OSError as error:
            _complain(f"--plot: cannot write {args.plot}: {error.strerror}")
            return 1
    return 0


def _check_plot(path: Path) -> None:
    """Before the run, which may be long."""
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise OptionError(f"--plot: the file's name must end in one of {', '.join(_PLOT_FORMATS)}")
    if not path.parent.is_dir():
        raise OptionError(f"--plot: there is no folder {path.parent}")
    if importlib.util.find_spec("matplotlib") is None:
        raise OptionError(f"--plot needs matplotlib: {sys.executable} -m pip install matplotlib")


def _complain(message: str) -> None:
    printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
    print(f"dsdvctl sim: {printable}", file=sys.stderr)
