"""How a change to the protocol fares on the 802.11 channel, in a few minutes: scripts/scorecard."""

import argparse
import importlib
import json
import statistics
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeAlias

from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.display.progress import Progress
from dsdvd.sim.experiments.trials import TRIALS, Figures, Setup, check_layout
from dsdvd.topology.model import TopologyError

Scores: TypeAlias = dict[str, dict[str, float]]  # By figure, and then by seed.
Change: TypeAlias = tuple[str, str, float]  # A module, one of its numbers, and a value.

_USUAL = ["village", "room", "swarm", "relay", "terrain"]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="scripts/scorecard", description=__doc__)
    add = parser.add_argument
    add("trials", nargs="*", metavar="TRIAL", help=f"of {', '.join(TRIALS)} ({' '.join(_USUAL)})")
    add("--seeds", type=_seeds, default="1-4", metavar="FIRST-LAST", help="layouts to run (1-4)")
    add("--no-key", action="store_true", help="without authentication")
    add(
        "--with",
        dest="changes",
        type=_change,
        action="append",
        default=[],
        metavar="MODULE.NAME=NUMBER",
        help="try another value in dsdvd.protocol, such as core.estimator.WINDOW=64",
    )
    add("--save", type=Path, metavar="FILE", help="keep the figures")
    add("--against", type=_load, default={}, metavar="FILE", help="compare with kept figures")
    add("--jobs", type=int, default=2, help="processes (2)")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.trials if name not in TRIALS]:
        parser.error(f"there is no trial called {unknown[0]!r}; try {', '.join(TRIALS)}")
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    if args.save and (args.save.is_dir() or not args.save.parent.is_dir()):
        parser.error(f"--save: {args.save} is not a file in a folder that exists")

    cases = [(name, seed) for name in args.trials or _USUAL for seed in args.seeds]
    for name, seed in cases:  # Now, and not after minutes of other runs.
        try:
            check_layout(name, seed)
        except TopologyError as error:
            parser.error(f"{name} cannot use seed {seed}: {error}; choose other --seeds")
    scores: Scores = defaultdict(dict)
    progress = Progress()
    with ProcessPoolExecutor(args.jobs, initializer=_apply, initargs=(args.changes,)) as pool:
        results = zip(cases, pool.map(partial(_run, not args.no_key), cases), strict=True)
        for done, ((name, seed), figures) in enumerate(results, 1):
            for figure, value in figures.items():
                scores[f"{name}: {figure}"][str(seed)] = value
            progress.show(f"{done} of {len(cases)} runs")
    progress.clear()
    print("\n".join(render(scores, args.against)))
    if args.save:
        args.save.write_text(json.dumps(scores, indent=1))
    return 0


def render(scores: Scores, before: Scores) -> list[str]:
    """Means and worst cases. A change is taken seed by seed, since layouts differ far more."""
    width = max(map(len, scores))
    lines = [f"{'':{width}}      mean    lowest   highest" + "    change ± error" * bool(before)]
    for figure, values in scores.items():
        cells = (pick(values.values()) for pick in (statistics.fmean, min, max))
        line = f"{figure:{width}}" + "".join(f"{cell:10.4g}" for cell in cells)
        old = before.get(figure, {})
        if changes := [value - old[seed] for seed, value in values.items() if seed in old]:
            line += f"{statistics.fmean(changes):+10.3g}"
            if len(changes) > 1:
                line += f" ± {statistics.stdev(changes) / len(changes) ** 0.5:.2g}"
        lines.append(line)
    return lines


def _run(keyed: bool, case: tuple[str, int]) -> Figures:
    return TRIALS[case[0]](Setup(case[1], PROFILES["default"], keyed))


def _apply(changes: list[Change]) -> None:
    """In each module that has imported the number, too."""
    for module, name, value in changes:
        old = getattr(importlib.import_module(module), name)
        for other in [m for key, m in sys.modules.items() if key.startswith("dsdvd.")]:
            if getattr(other, name, None) is old:
                setattr(other, name, value)


def _change(text: str) -> Change:
    path, _, value = text.partition("=")
    module, _, name = f"dsdvd.protocol.{path}".rpartition(".")
    try:
        old = getattr(importlib.import_module(module), name, None)
    except ImportError:
        old = None
    if not isinstance(old, int | float):
        raise argparse.ArgumentTypeError(f"dsdvd.protocol has no number called {path!r}")
    try:
        return module, name, type(old)(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{path} needs a number like {old}") from None


def _seeds(text: str) -> range:
    first, _, last = text.partition("-")
    if not (first + last).isdecimal() or not first or int(last or first) < int(first):
        raise argparse.ArgumentTypeError(f"{text!r} is not a seed, or a range such as 1-8")
    return range(int(first), int(last or first) + 1)


def _load(text: str) -> Scores:
    try:
        kept = json.loads(Path(text).read_text())
        return {name: {s: float(v) for s, v in values.items()} for name, values in kept.items()}
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise argparse.ArgumentTypeError(f"{text} holds no saved figures: {error}") from None


if __name__ == "__main__":
    sys.exit(main())
