"""Turns `--sweep` and `--seeds` into the options of each run."""

import argparse
import copy
import difflib
import itertools
import math
import os
from dataclasses import fields
from typing import Any, NamedTuple

from dsdvd.ctl.sim.options import SETTINGS, setting
from dsdvd.ctl.sim.parser import MAX_RUNS, OptionError, add_arguments
from dsdvd.sim.results import Report

_SIZED = ("mobile", "village", "room", "line", "ring", "geometric")
_SHAPES = (*_SIZED, "grid", "topology", "movement")
_OF_ONE_RUN = ("table", "trace", "save_movement", "plot_to")
_NOT_SWEPT = (*_OF_ONE_RUN, "sweep", "jobs", "csv", "plot", "set")
_OWN_OPTION = {
    **dict.fromkeys(("seed", "seeds"), "--seeds 1-10"),
    **dict.fromkeys(("algorithm", "profile"), "--algorithm dsdv,classic"),
}


class Case(NamedTuple):
    """One run. `args` has one seed and one algorithm."""

    swept: dict[str, Any]
    args: argparse.Namespace

    def __str__(self) -> str:
        values = {**self.swept, "seed": self.args.seed}
        return ", ".join(f"{name}={value}" for name, value in values.items())


def plan(args: argparse.Namespace) -> list[Case]:
    """In order of the swept values, then of the seeds, then of the algorithms."""
    for name in _OF_ONE_RUN:
        if getattr(args, name) is not None:
            raise OptionError(f"{_flag(name)} is for one run; leave out --sweep and --seeds")
    axes: dict[str, list[str]] = {}
    for text in args.sweep or ():
        name, _, listed = text.partition("=")
        name = name.strip().lower().lstrip("-").replace("-", "_")
        if name in axes:
            raise OptionError(f"--sweep: {name} is swept twice")
        axes[name] = list(dict.fromkeys(value.strip() for value in listed.split(",")))
        if not all(axes[name]):
            raise OptionError(f"--sweep: {text!r} is not of the form pause=0,30,120")
    seeds, algorithms = args.seeds or [args.seed], dict.fromkeys(args.algorithm or ["dsdv"])
    if math.prod(map(len, [*axes.values(), seeds, algorithms])) > MAX_RUNS:
        raise OptionError(f"more runs than the limit of {MAX_RUNS}")

    add_arguments(parser := argparse.ArgumentParser(exit_on_error=False, allow_abbrev=False))
    cases: list[Case] = []
    for texts in itertools.product(*axes.values()):
        point = copy.copy(args)
        swept = {
            _column(name): _apply(parser, point, name, text)
            for name, text in zip(axes, texts, strict=True)
        }
        _check_mesh(point)
        for seed, algorithm in itertools.product(seeds, algorithms):
            one = vars(point) | {"seed": seed, "algorithm": [algorithm]}
            cases.append(Case(swept, argparse.Namespace(**one)))
    # 60 and 1m are one value, and a run that counted twice would narrow the intervals.
    return list({(str(case), *case.args.algorithm): case for case in cases}.values())


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _column(name: str) -> str:
    return f"swept_{name}" if name in (field.name for field in fields(Report)) else name


def _apply(parser: argparse.ArgumentParser, args: argparse.Namespace, name: str, text: str) -> Any:
    """Sets one value in `args`, and returns it as it is to be shown: a number if it is one."""
    if name in SETTINGS:
        args.set = [*(args.set or ()), f"{name}={text}"]
        return _shown(setting(args.set[-1])[1], text)
    if name in _OWN_OPTION:
        raise OptionError(f"--sweep: for several of those, use {_OWN_OPTION[name]}")
    if name == "nodes":
        name = next((shape for shape in _SIZED if getattr(args, shape) is not None), "")
        if not name:
            raise OptionError(f"--sweep: in place of nodes, name one of {', '.join(_SIZED)}")
    defaults = vars(parser.parse_args([])).items()
    known = [key for key, value in defaults if key not in _NOT_SWEPT and type(value) is not bool]
    if name not in known:
        close = difflib.get_close_matches(name[:40], [*known, *SETTINGS, "nodes"], 1)
        hint = f"did you mean {close[0]}?" if close else "try pause, speed, nodes or flows"
        raise OptionError(f"--sweep: {name!r} cannot be swept; {hint}")
    try:
        parser.parse_args([f"{_flag(name)}={text}"], args)
    except argparse.ArgumentError as error:
        raise OptionError(f"--sweep {name}: {error.message}") from None
    value = getattr(args, name)
    return _shown(value[0] if name == "speed" and value[0] == value[1] else value, text)


def _shown(value: Any, text: str) -> Any:
    if type(value) not in (int, float) or not math.isfinite(value):
        return text
    return int(value) if value == int(value) else value


def _check_mesh(args: argparse.Namespace) -> None:
    if len(shapes := [name for name in _SHAPES if getattr(args, name) is not None]) > 1:
        raise OptionError(f"--sweep: {' and '.join(map(_flag, shapes))} each choose the mesh")
    path = args.topology or args.movement
    if path and os.path.exists(path) and not os.path.isfile(path):
        raise OptionError(f"{path}: every run reads it, so it must be an ordinary file")
