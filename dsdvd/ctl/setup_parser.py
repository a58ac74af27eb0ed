"""The options of the set-up commands. Every dsdvctl command imports this, so it imports little."""

import argparse
from collections.abc import Callable
from pathlib import Path

from dsdvd.ctl.sim.parser import seconds
from dsdvd.daemon.config.groups import NAMES, typed_groups
from dsdvd.daemon.config.values import node_name
from dsdvd.setup import values

JOIN_WAIT = 180.0
_MOST_INVITATIONS = 250
# For commands that lack these options. `fresh` gives a node with no config yet all that is usual.
UNSHARED = dict.fromkeys(
    (
        "name",
        "internet",
        "resolver",
        "multicast",
        "share",
        "lan",
        "clients",
        "check_uplink",
        "clients_ssid",
        "devices",
        "devices_range",
        "devices_ssid",
        "fresh",
        "private",
    )
)


def checked(read: Callable[[str], object]) -> Callable[[str], object]:
    """argparse hides a ValueError's own words."""

    def parse(text: str) -> object:
        try:
            return read(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def _count(text: str) -> int:
    if text not in map(str, range(1, _MOST_INVITATIONS + 1)):
        raise ValueError(f"give a number from 1 to {_MOST_INVITATIONS}")
    return int(text)


def add_caution(parser: argparse.ArgumentParser, *dry_run_aliases: str) -> None:
    add = parser.add_argument
    add(*dry_run_aliases, "--dry-run", action="store_true", help="only show what would change")
    add("-y", "--yes", action="store_true", help="go on even if that may cut your connection")


def _add_interface(parser: argparse.ArgumentParser) -> None:
    kind = checked(values.interface)
    parser.add_argument("--interface", type=kind, metavar="IFACE", help="default: wlan0")


def add_node(parser: argparse.ArgumentParser) -> "argparse._MutuallyExclusiveGroup":
    """The options that scripts/install shares. Returns the group of those for the key."""
    _add_interface(parser)
    for flag, metavar, read, text in (
        ("--country", "CODE", values.country, "where the radio is, such as GB"),
        ("--address", "ADDRESS", values.address, f"this node's, such as {values.FIRST_ADDRESS}"),
        ("--ssid", "NAME", values.ssid, "the cell's name, the same on every node"),
        ("--channel", "N", values.channel, "the same on every node (at first: 1)"),
        ("--bssid", "MAC", values.bssid, "fix the BSSID on radios that can (at first: auto)"),
        ("--mesh-prefix", "PREFIX", values.prefix, "the mesh range, for a /32 address"),
    ):
        parser.add_argument(flag, type=checked(read), metavar=metavar, help=text)
    key = parser.add_mutually_exclusive_group()
    key.add_argument("--new-key", action="store_true", help="make a key, unless there is one")
    key.add_argument("--key-file", type=Path, metavar="FILE", help="use the key in this file")
    return key


def _add_wait(parser: argparse.ArgumentParser, default: float, shown: str) -> None:
    text = "if the radio is the only link, give it back unless a neighbour is met in this time"
    parser.add_argument(
        "--wait", type=seconds, default=default, metavar="TIME", help=f"{text} ({shown})"
    )


def _add_use(parser: argparse.ArgumentParser) -> None:
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add("--no-cell", action="store_true", help="only route, and leave the interface's set-up alone")
    add("--name", type=checked(node_name), help="as in NAME.mesh (at first: the host name)")
    add("--internet", action=switch, help="reach it by the mesh's gateways (at first: yes)")
    add("--resolver", action=switch, help="look names up by way of the mesh (at first: yes)")
    either = parser.add_mutually_exclusive_group().add_argument
    text = f"carry these across hops: {', '.join(NAMES)} or groups' addresses, with commas"
    either("--multicast", type=checked(typed_groups), action="extend", metavar="GROUPS", help=text)
    either("--no-multicast", dest="multicast", action="store_const", const=[], help="carry none")
    parser.set_defaults(**UNSHARED | {"fresh": True})


def add_setup(parser: argparse.ArgumentParser) -> None:
    add_node(parser).add_argument("--no-key", action="store_true", help="start an open mesh")
    add = parser.add_argument
    text = "encrypt all traffic and shut strangers out; a running mesh moves over in two steps"
    add("--private", action=argparse.BooleanOptionalAction, help=text)
    _add_use(parser)
    for flag, text, undo in (
        ("share", "be a gateway, and share the Internet on this interface", "stop sharing it"),
        ("clients", "serve phones and laptops on this port or second radio", "stop serving them"),
        ("devices", "let the whole mesh reach devices on this port or radio", "close that network"),
    ):
        either = parser.add_mutually_exclusive_group().add_argument
        either(f"--{flag}", type=checked(values.interface), metavar="IFACE", help=text)
        either(f"--no-{flag}", dest=flag, action="store_const", const="", help=undo)
    text = "let the mesh reach a gateway's own LAN, besides the Internet (at first: yes)"
    add("--lan", action=argparse.BooleanOptionalAction, help=text)
    add(
        "--check-uplink",
        type=checked(values.target),
        action="append",
        metavar="TARGET",
        help="share only while HOST answers pings, or HOST:PORT connects (repeatable; or none)",
    )
    add("--clients-ssid", type=checked(values.ssid), metavar="NAME", help="default: mesh-HOSTNAME")
    text = "default: devices-HOSTNAME"
    add("--devices-ssid", type=checked(values.ssid), metavar="NAME", help=text)
    add(
        "--devices-range",
        type=checked(values.devices_range),
        metavar="PREFIX",
        help="move the devices to this /24, or say new to have another chosen",
    )
    add("--invite", type=checked(_count), metavar="N", help="first print this many invitations")
    _add_wait(parser, 0, "default: keep it")
    add("--recover", action="store_true", help="only undo a set-up that was cut short")
    add_caution(parser)


def add_invite(parser: argparse.ArgumentParser) -> None:
    _add_interface(parser)
    kind = checked(values.address)
    either = parser.add_mutually_exclusive_group().add_argument
    either("--address", type=kind, help="the new node's (default: an unused one)")
    either("--move", metavar="NODE", help="make a node of this mesh a member of the private one")
    either("--replace", metavar="NODE", help="give the new node this lost one's address and name")
    parser.add_argument("--name", type=checked(node_name), help="the new node's")
    parser.add_argument("--json", action="store_true", default=argparse.SUPPRESS, help="print JSON")


def add_restore(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="from `dsdvctl backup`, or - to read it")
    _add_wait(parser, JOIN_WAIT, "default: 3m; 0 keeps it")
    add_caution(parser)


def add_join(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("file", nargs="?", metavar="FILE", help="default: standard input, or a prompt")
    add("--boot", action="store_true", help="take it from the boot partition, as at each boot")
    _add_interface(parser)
    _add_use(parser)
    _add_wait(parser, JOIN_WAIT, "default: 3m; 0 keeps it")
    add_caution(parser)
