"""Writes completions/ from the two parsers: python -m tests.ctl.completions."""

import argparse
from pathlib import Path

import shtab

from dsdvd.ctl.parser import build_parser as dsdvctl
from dsdvd.ctl.sim.parser import ALGORITHMS
from dsdvd.daemon.config.file import KEYS
from dsdvd.daemon.main import build_parser as dsdvd

ROOT = Path(__file__).parents[2]
FILES = {"bash": "bash/{}", "zsh": "zsh/_{}", "fish": "fish/{}.fish"}
PARSERS = {"dsdvd": dsdvd, "dsdvctl": dsdvctl}
# dsdvd checks these with its config reader, so its parser does not list them.
CHOICES = {
    "profile": ("default", "classic"),
    "wire": ("native", "ns3"),
    "log_format": ("text", "json"),
    "log_level": ("debug", "info", "warning", "error"),
}


def actions(parser):
    for action in parser._actions:
        yield action
        if isinstance(action, argparse._SubParsersAction):
            for child in dict.fromkeys(action.choices.values()):
                yield from actions(child)


def words(parser):
    """Every flag and command."""
    found = set()
    for action in actions(parser):
        found.update(action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            found.update(action.choices)
    return found


def script(name, shell):
    parser = PARSERS[name]()
    for action in actions(parser):
        if action.metavar in ("FILE", "PATH"):
            action.complete = shtab.FILE
        elif action.metavar == "DIR":
            action.complete = shtab.DIRECTORY
        elif action.metavar == "IFACE":
            action.complete = shtab.cmd("ls /sys/class/net")
        elif action.dest in CHOICES:
            action.choices = [KEYS[action.dest](value) for value in CHOICES[action.dest]]
        elif action.dest == "algorithm":
            action.choices = [*ALGORITHMS, "all"]
    return shtab.complete(parser, shell)


if __name__ == "__main__":
    for shell, pattern in FILES.items():
        for name in PARSERS:
            path = ROOT / "completions" / pattern.format(name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(script(name, shell).rstrip() + "\n")
