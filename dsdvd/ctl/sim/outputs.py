"""The files that `dsdvctl sim` writes. They are checked before the run, which may be long."""

import argparse
import importlib.util
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from dsdvd.ctl.sim.options import moves
from dsdvd.ctl.sim.parser import OptionError

_PLOT_FORMATS = (".png", ".svg", ".pdf")


class WriteError(Exception):
    pass


def check_outputs(args: argparse.Namespace, inputs: Iterable[str | None]) -> None:
    if args.save_movement is not None and not moves(args):
        raise OptionError("--save-movement needs --mobile or --movement")
    if args.plot is not None and Path(args.plot).suffix.lower() not in _PLOT_FORMATS:
        raise OptionError(f"--plot: the file's name must end in one of {', '.join(_PLOT_FORMATS)}")
    taken = {os.path.realpath(path): "an input of the run" for path in inputs if path}
    outputs = {
        "--csv": args.csv,
        "--trace": args.trace,
        "--save-movement": args.save_movement,
        "--plot": args.plot,
    }
    for option, path in outputs.items():
        if path is None:
            continue
        if not Path(path).parent.is_dir():
            raise OptionError(f"{option}: there is no folder {Path(path).parent}")
        if Path(path).is_dir():
            raise OptionError(f"{option}: {path!r} is a folder")
        if (real := os.path.realpath(path)) in taken:
            raise OptionError(f"{option}: {path} is {taken[real]}")
        taken[real] = f"given to {option} too"
    if args.plot is not None and importlib.util.find_spec("matplotlib") is None:
        raise OptionError(f"--plot needs matplotlib: {_how_to_get_matplotlib()}")


@contextmanager
def writing(option: str, path: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise WriteError(f"{option}: cannot write {path}: {error.strerror}") from None


@contextmanager
def created(option: str, path: str) -> Iterator[TextIO]:
    with writing(option, path), open(path, "w", encoding="utf-8", errors="replace") as file:
        yield file


def _how_to_get_matplotlib() -> str:
    """The Debian package runs on the system's Python, which pip may not change."""
    if sys.prefix == sys.base_prefix:
        return "sudo apt install python3-matplotlib"
    install = f"{sys.executable} -m pip install matplotlib"
    has_pip = importlib.util.find_spec("pip")
    return install if has_pip else f"{sys.executable} -m ensurepip && {install}"
