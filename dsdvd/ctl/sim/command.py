"""`dsdvctl sim`: checks the options, runs each algorithm and prints the results."""

import argparse
import importlib.util
import json
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

from dsdvd.ctl.sim.options import build_algorithms, build_scenario, find_node
from dsdvd.ctl.sim.parser import OptionError
from dsdvd.ctl.sim.unused import unused_options
from dsdvd.ctl.text import clean
from dsdvd.sim.display.progress import Progress
from dsdvd.sim.display.text import as_json, as_text
from dsdvd.sim.results import simulate
from dsdvd.topology.model import TopologyError

_PLOT_FORMATS = (".png", ".svg", ".pdf")


def run(args: argparse.Namespace) -> int:
    # The message waits until the exception has let go of the run's memory.
    with suppress(MemoryError):
        return _run(args)
    _complain("out of memory; it grows with the square of the nodes, so try a smaller mesh")
    return 1


def _run(args: argparse.Namespace) -> int:
    try:
        scenario, algorithms = build_scenario(args, _complain), build_algorithms(args)
        tables = [find_node(scenario.topology, name, "--table") for name in args.table or ()]
        target = find_node(scenario.topology, args.plot_to, "--plot-to") if args.plot_to else None
        if args.plot is not None:
            _check_plot(Path(args.plot))
    except (OptionError, TopologyError) as error:
        _complain(str(error))
        return 2

    for remark in unused_options(args):
        _complain(remark)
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
        raise OptionError(f"--plot needs matplotlib: {_how_to_get_matplotlib()}")


def _how_to_get_matplotlib() -> str:
    """The Debian package runs on the system's Python, which pip may not change."""
    if sys.prefix == sys.base_prefix:
        return "sudo apt install python3-matplotlib"
    install = f"{sys.executable} -m pip install matplotlib"
    has_pip = importlib.util.find_spec("pip")
    return install if has_pip else f"{sys.executable} -m ensurepip && {install}"


def _complain(message: str) -> None:
    print(f"dsdvctl sim: {clean(message)}", file=sys.stderr)
