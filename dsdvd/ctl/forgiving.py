"""Takes a command as it was probably meant, or says what can be typed instead."""

import argparse
import os
import sys
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from typing import NoReturn

from dsdvd.ctl.parser import COMMANDS, SHOWN
from dsdvd.daemon.config.model import DEFAULT_SOCKET

_TAKE_VALUES = ("--socket", "--hosts", "--wait")
_SUBJECTS = {
    **{subject: subject for subject in SHOWN},
    **dict.fromkeys(("neighbours", "neighbour", "neighbor"), "neighbors"),
    "interface": "interfaces",
    "node": "nodes",
    "device": "devices",
}
_SET_UP = ("setup", "join", "leave")
_ELSEWHERE = {
    **{verb: f"sudo systemctl {verb} dsdvd" for verb in ("start", "stop", "restart")},
    **dict.fromkeys(("log", "logs"), "journalctl -u dsdvd"),
    **dict.fromkeys(("traceroute", "ping"), "dsdvctl trace NODE"),
    "version": "dsdvctl --version",
    "check": "dsdvd --check, or sudo dsdvctl doctor",
    "share": "sudo dsdvctl setup --share IFACE",
}


def forgive(parser: argparse.ArgumentParser, argv: Sequence[str]) -> list[str]:
    words = list(argv)
    places = _positionals(words)
    if not places:
        return words
    command = words[places[0]] = words[places[0]].lower()
    if command == "help":
        return forgive(parser, [*(words[at] for at in places[1:]), "--help"])
    if command in _SUBJECTS:
        return forgive(parser, [*words[: places[0]], "show", *words[places[0] :]])
    if command not in COMMANDS:
        if command in _ELSEWHERE:
            parser.exit(
                2, f"dsdvctl: there is no command {command!a}; use: {_ELSEWHERE[command]}\n"
            )
        _refuse(parser, f"there is no command {command[:40]!a}", command, COMMANDS, SHOWN)
    if command != "show" or (len(places) == 1 and {"-h", "--help"} & set(words)):
        return words
    if len(places) == 1:
        width = max(map(len, SHOWN))
        choices = "".join(f"  {name:{width}}  {text}\n" for name, text in SHOWN.items())
        parser.exit(2, f"dsdvctl: say what to show, as in `dsdvctl show routes`:\n{choices}")
    typed = words[places[1]].lower()
    if typed not in _SUBJECTS:
        _refuse(parser, f"cannot show {typed[:40]!a}", typed, SHOWN, COMMANDS)
    subject = _SUBJECTS[typed]
    if subject in ("route", "routes") and not {"-h", "--help"} & set(words):
        subject = "route" if len(places) > 2 else "routes"
    words[places[1]] = subject
    return words


def remark_on_unused(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """The options before a command are open to all, and aliases rely on that."""
    command = args.command
    not_dry = f"-n means --numeric; to change nothing, use {command} --dry-run"
    mistaken = args.numeric and command in _SET_UP
    if mistaken and os.isatty(0):  # A person may well mean that. Scripts must go on working.
        parser.exit(2, f"dsdvctl: {not_dry}\n")
    remarks = {
        not_dry: mistaken,
        f"{command} prints no JSON": args.json and command in (*_SET_UP, "keygen"),
        "--tree has no effect with --json": args.json and getattr(args, "tree", False),
        f"{command} ignores --socket, and acts on the system's dsdvd.service": (
            command in (*_SET_UP, "invite") and args.socket != str(DEFAULT_SOCKET)
        ),
    }
    for remark in (text for text, applies in remarks.items() if applies):
        print(f"dsdvctl: warning: {remark}", file=sys.stderr)


def _positionals(words: Sequence[str]) -> list[int]:
    return [
        at
        for at, word in enumerate(words)
        if not word.startswith("-") and not (at and words[at - 1] in _TAKE_VALUES)
    ]


def _refuse(
    parser: argparse.ArgumentParser,
    problem: str,
    typed: str,
    choices: Collection[str],
    others: Collection[str],
) -> NoReturn:
    cure = f"choose from: {', '.join(choices)}"
    for close in get_close_matches(typed[:40], [*choices, *others], 1):
        cure = f"did you mean `dsdvctl {'show ' * (close in SHOWN)}{close}`?"
    parser.exit(2, f"dsdvctl: {problem}; {cure}\n")
