"""dsdvctl's command line. The shell completions are generated from it."""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path

from dsdvd import __version__
from dsdvd.ctl import setup_parser as setup
from dsdvd.ctl.sim import parser as sim
from dsdvd.ctl.times import seconds_since
from dsdvd.daemon.config.model import DEFAULT_SOCKET
from dsdvd.setup import values
from dsdvd.upgrade import PATIENCE

COMMANDS = {
    "setup": "start a mesh on this node, or change its settings",
    "invite": "print the secret line that adds a node",
    "join": "join a mesh by an invitation",
    "expel": "shut a node or an invitation out of a private mesh",
    "owner": "back up, restore or remove the key that invites and expels",
    "leave": "stop routing, and give the radio back",
    "upgrade": "install a package here or on every node, and go back if it fails",
    "channel": "move a private mesh to another channel, and go back if it is not whole there",
    "backup": "save this node's settings and keys in one file",
    "restore": "give this node the settings from such a file",
    "show": "show routes, nodes, devices, neighbours, interfaces, the queue or status",
    "trace": "follow the path to a node and back, and find its weakest link",
    "aim": "watch one link live, while you turn or move an aerial",
    "map": "draw the whole mesh, in the terminal or as a web page",
    "history": "say which nodes were lost and why, and what else has happened",
    "forget": "stop missing a node that has gone for good",
    "monitor": "print route and neighbour changes as they happen",
    "top": "watch neighbours, routes and changes on one screen",
    "doctor": "find out why a neighbour is missing, or traffic does not pass",
    "reload": "make the daemon read its config again",
    "keygen": "print a new key for the mesh",
    "sim": "simulate a mesh in virtual time",
}
SHOWN = {
    "routes": "every destination, its next hop, and whether the kernel has it",
    "route": "where packets for one address go, and why",
    "nodes": "every node in the mesh, with its name and release",
    "members": "who belongs to a private mesh, and who has its latest settings",
    "devices": "cameras, printers and servers behind any node",
    "neighbors": "nodes in range, link quality each way, and rejected senders",
    "interfaces": "each interface's state, addresses and traffic",
    "multicast": "the groups that are carried across hops, their listeners and rates",
    "queue": "packets that are waiting for a route",
    "status": "a summary of the daemon",
}
_NODE = "a node's name, or any IP address"


def _seconds(least: float, most: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not least <= (value := sim.seconds(text.strip())) <= most:
            raise argparse.ArgumentTypeError(f"give {least:g} to {most:g} seconds, not {text!r}")
        return value

    return parse


def _bssid(text: str) -> str:
    if not re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", text, re.IGNORECASE):
        raise argparse.ArgumentTypeError(f"write it as 02:12:34:56:78:9a, not {text!r}")
    return text.replace("-", ":")


def _add_shared(parser: argparse.ArgumentParser, *, names: bool = True) -> None:
    """Options that work before and after the command. Their defaults are the root parser's."""
    unset = argparse.SUPPRESS
    parser.add_argument(
        "--socket",
        metavar="PATH",
        default=unset,
        help=f"the daemon's control socket (default: DSDVD_SOCKET, or {DEFAULT_SOCKET})",
    )
    parser.add_argument("--json", action="store_true", default=unset, help="print JSON")
    if names:
        parser.add_argument(
            "--hosts",
            metavar="FILE",
            type=Path,
            default=unset,
            help="take names from this file (default: /etc/hosts)",
        )
        parser.add_argument(
            "-n", "--numeric", action="store_true", default=unset, help="show no names"
        )


def _add(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]",
    name: str,
    text: str,
    *aliases: str,
) -> argparse.ArgumentParser:
    description = f"{text[0].upper()}{text[1:]}."
    return commands.add_parser(
        name, help=text, description=description, aliases=aliases, allow_abbrev=False
    )


def _add_wait(parser: argparse.ArgumentParser) -> None:
    text = "how long to go on asking nodes (default: 30)"
    parser.add_argument("--wait", metavar="SECONDS", type=_seconds(0, 600), default=30.0, help=text)


def _add_show(show: argparse.ArgumentParser) -> None:
    _add_shared(show)
    subjects = show.add_subparsers(metavar="WHAT", required=True)
    for name, text in SHOWN.items():
        subject = _add(subjects, name, text, *(["neighbours"] if name == "neighbors" else []))
        subject.set_defaults(subject=name)
        _add_shared(subject)
        if name == "route":
            subject.add_argument("address", metavar="ADDRESS", help=_NODE)
        if name in ("nodes", "members"):
            _add_wait(subject)
        if name == "routes":
            form = subject.add_mutually_exclusive_group()
            form.add_argument("--tree", action="store_true", help="group them by next hop")
            form.add_argument("--netjson", action="store_true", help="print NetJSON NetworkRoutes")


def _add_upgrade(upgrade: argparse.ArgumentParser) -> None:
    add = upgrade.add_argument
    add("file", metavar="FILE", type=Path, help="the package, dsdvd_VERSION_all.deb")
    add("--all", action="store_true", help="every node in turn, over your own SSH")
    add("--user", metavar="NAME", help="log in as this user (default: as ssh would)")
    add("--skip", metavar="NODE", action="append", help="leave this node out (repeatable)")
    text = "how long a new daemon may take to meet its neighbours (default: 120)"
    add("--wait", metavar="SECONDS", type=_seconds(1, 1800), default=PATIENCE, help=text)


def _add_members(expel: argparse.ArgumentParser, owner: argparse.ArgumentParser) -> None:
    _add_shared(expel)
    expel.add_argument("nodes", nargs="+", metavar="NODE", help="a name, address or identity")
    _add_wait(expel)
    expel.add_argument("-y", "--yes", action="store_true", help="do not ask first")
    actions = owner.add_subparsers(metavar="ACTION", required=True)
    for name, text, default in (
        ("backup", "write the owner's key to a new file", "standard output"),
        ("restore", "make this member an owner, by a backup", "standard input"),
        ("remove", "take the owner's key off this node", None),
    ):
        action = _add(actions, name, text)
        action.set_defaults(action=name)
        if default:
            action.add_argument("file", nargs="?", metavar="FILE", help=f"default: {default}")
        else:
            action.add_argument("-y", "--yes", action="store_true", help="do not ask first")


def _add_channel(channel: argparse.ArgumentParser) -> None:
    either = channel.add_mutually_exclusive_group(required=True).add_argument
    either(
        "channel", nargs="?", metavar="N", type=setup.checked(values.channel), help="the new one"
    )
    either("--serve", action="store_true", help="answer one request of the daemon, for systemd")
    add, text = channel.add_argument, "how long the mesh may take to be whole again (default: 120)"
    add("--wait", metavar="SECONDS", type=_seconds(5, 480), default=120.0, help=text)
    add("-y", "--yes", action="store_true", help="move although some members have not heard")


def _add_aim(aim: argparse.ArgumentParser) -> None:
    _add_shared(aim)
    aim.add_argument("node", metavar="NEIGHBOUR", help="the other end's name or address")
    aim.add_argument("--interface", metavar="IFACE", help="the radio, if the node has several")
    aim.add_argument(
        "--duration",
        metavar="SECONDS",
        type=_seconds(0, 86_400),
        default=float("inf"),
        help="stop after this long (default: at Ctrl-C)",
    )


def _add_history(history: argparse.ArgumentParser) -> None:
    _add_shared(history)
    _add_wait(history)
    history.add_argument(
        "node", metavar="NODE", nargs="?", help="its name or address (default: all)"
    )
    history.add_argument(
        "--since",
        metavar="TIME",
        type=seconds_since,
        default="24h",
        help="such as 10m, 3d, 14:05, yesterday or 2026-05-31 (default: 24h)",
    )


def _add_doctor(doctor: argparse.ArgumentParser) -> None:
    _add_shared(doctor, names=False)
    doctor.add_argument(
        "interfaces",
        metavar="IFACE",
        nargs="*",
        help="what to check (default: the daemon's interfaces, the config's, or every radio)",
    )
    doctor.add_argument(
        "--config",
        metavar="FILE",
        type=Path,
        help="the config to check while the daemon is down (default: /etc/dsdvd/dsdvd.toml)",
    )
    doctor.add_argument("--ssid", help="the SSID that the other nodes use")
    doctor.add_argument("--bssid", type=_bssid, help="the BSSID that the other nodes use")
    doctor.add_argument("--channel", type=int, help="the channel that the other nodes use")
    doctor.add_argument(
        "--listen",
        metavar="SECONDS",
        type=_seconds(0, 600),
        help="how long to listen for other nodes (default: 8, and only if there is no neighbour)",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dsdvctl",
        description="Set up, inspect, diagnose and simulate a dsdvd mesh.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dsdvctl {__version__}")
    _add_shared(parser)
    socket = os.environ.get("DSDVD_SOCKET") or str(DEFAULT_SOCKET)
    parser.set_defaults(socket=socket, json=False, hosts=None, numeric=False)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    made = {name: _add(commands, name, text) for name, text in COMMANDS.items()}
    setup.add_setup(made["setup"])
    setup.add_invite(made["invite"])
    setup.add_join(made["join"])
    setup.add_caution(made["leave"])
    _add_upgrade(made["upgrade"])
    _add_channel(made["channel"])
    made["backup"].add_argument("file", metavar="FILE", help="a new file, or - to print it")
    setup.add_restore(made["restore"])
    _add_members(made["expel"], made["owner"])
    _add_show(made["show"])
    _add_shared(made["trace"])
    made["trace"].add_argument("node", metavar="NODE", help=_NODE)
    _add_aim(made["aim"])
    _add_shared(made["map"])
    _add_wait(made["map"])
    made["map"].add_argument(
        "--output", metavar="FILE", type=Path, help="write a web page (.html) or NetJSON (.json)"
    )
    _add_history(made["history"])
    _add_shared(made["forget"])
    made["forget"].add_argument("nodes", metavar="NODE", nargs="*", help="its name or address")
    made["forget"].add_argument("--all", action="store_true", help="every node that is missing")
    _add_shared(made["monitor"])
    top = made["top"]
    _add_shared(top)
    top.add_argument(
        "--interval",
        metavar="SECONDS",
        type=_seconds(0.1, 3600),
        default=1.0,
        help="time between refreshes (default: 1)",
    )
    _add_doctor(made["doctor"])
    _add_shared(made["reload"], names=False)
    keygen = made["keygen"]
    keygen.add_argument(
        "--output",
        metavar="FILE",
        type=Path,
        help="write it to a new file that only its owner can read",
    )
    sim.add_arguments(made["sim"])
    return parser
