"""The options of `dsdvctl sim`. Every dsdvctl command imports this, so it imports little."""

import argparse
import math
import re
from collections.abc import Callable

from dsdvd.daemon.config.values import seconds_in
from dsdvd.sim.algorithms import ALGORITHMS

DEFAULT_DURATION = 120.0
DEFAULT_RANGE = 250.0
MAX_DURATION = 7 * 86_400.0
MAX_RUNS = 10_000
_BY = "[x*,\u00d7]"


class OptionError(ValueError):
    pass


def seconds(text: str) -> float:
    value = seconds_in(text)
    if value is None or not 0 <= value <= MAX_DURATION:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time of at most a week, such as 15, 15s, 500ms or 2m"
        )
    return value


def seeds(text: str) -> list[int]:
    chosen: list[int] = []
    for part in text.replace(" ", "").split(","):
        found = re.fullmatch(r"([0-9]{1,18})(?:(?:-|\.\.)([0-9]{1,18}))?", part)
        if not found or not (span := range(int(found[1]), int(found[2] or found[1]) + 1)):
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form 1-10 or 1,5,9")
        if len(chosen) + len(span) > MAX_RUNS:
            raise argparse.ArgumentTypeError(f"more runs than the limit of {MAX_RUNS}")
        chosen += span
    return list(dict.fromkeys(chosen))


def _share(text: str) -> float:
    try:
        value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.2 or 20%")
    return value


def _between(low: float, high: float, kind: type[float] = float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            noun = "whole number" if kind is int else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {noun} from {low:g} to {high:g}")
        return value

    return parse


def _two(
    separator: str, example: str, kind: type[float], *, or_one: bool = False
) -> Callable[[str], tuple[float, float]]:
    """With `or_one`, a single number stands for both."""

    def parse(text: str) -> tuple[float, float]:
        parts = re.split(separator, text.lower())
        try:
            first, second = parts * 2 if or_one and len(parts) == 1 else parts
            return kind(first), kind(second)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {example}") from None

    return parse


def _algorithms(text: str) -> list[str]:
    names: list[str] = []
    for name in text.lower().replace(" ", "").replace("_", "-").split(","):
        if name not in (*ALGORITHMS, "all", "default"):
            choices = ", ".join(ALGORITHMS)
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {choices} or all")
        names += ALGORITHMS if name == "all" else ["dsdv" if name == "default" else name]
    return names


def _channel(text: str) -> str:
    typed = text.strip().lower()
    return "802.11" if typed in ("80211", "wifi", "wi-fi") else typed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shape = parser.add_argument_group("mesh (default: --grid 4x4)").add_mutually_exclusive_group()
    add = shape.add_argument
    add("--topology", metavar="FILE", help="from map --json, Freifunk or OLSR; or a list of links")
    add("--line", type=int, metavar="N", help="N nodes in a row")
    add("--ring", type=int, metavar="N", help="N nodes in a circle")
    add("--grid", type=_two(_BY, "7x7", int), metavar="WxH", help="W columns and H rows")
    add("--geometric", type=int, metavar="N", help="N nodes at random, linked when close")
    add("--mobile", type=int, metavar="N", help="N nodes in random-waypoint movement")
    add("--movement", metavar="FILE", help="nodes that move as an ns-2 movement file says")
    add("--village", type=int, metavar="N", help="N houses 45 to 90 m apart, on 802.11")
    add("--room", type=int, metavar="N", help="N nodes on 30 x 30 m, on 802.11")

    add = parser.add_argument_group("movement").add_argument
    area = _two(_BY, "1200x300", float, or_one=True)
    speeds = _two(r"-|\.\.|,", "1-20", float, or_one=True)
    add("--area", type=area, default=(1200, 300), metavar="WxH", help="metres (1200x300)")
    add("--range", type=float, metavar="METRES", help="radio range (250; on 802.11, about 200)")
    add(
        "--speed",
        type=speeds,
        default=(1, 20),
        metavar="MIN-MAX",
        help="m/s; one number fixes it (1-20)",
    )
    add("--pause", type=seconds, default=0.0, metavar="TIME", help="before each journey (0)")

    add = parser.add_argument_group("run").add_argument
    names = f"{', '.join(ALGORITHMS)} or all; several are compared (dsdv)"
    flags = "--algorithm", "--profile"
    add(*flags, type=_algorithms, action="extend", metavar="NAME[,NAME]", help=names)
    add(
        "--duration",
        type=seconds,
        default=DEFAULT_DURATION,
        metavar="TIME",
        help="virtual time (120s)",
    )
    add("--seed", type=int, default=0, metavar="N", help="the same seed repeats a run (0)")
    add("--set", action="append", metavar="KEY=VALUE", help="a protocol setting for DSDV")

    many = "Each combination is run with each seed and algorithm, and the means are shown."
    add = parser.add_argument_group("sweeps", many).add_argument
    add("--sweep", action="append", metavar="NAME=A,B", help="values of an option or a setting")
    add("--seeds", type=seeds, metavar="FIRST-LAST", help="repeat with each of these")
    add("--jobs", type=_between(1, 1024, int), metavar="N", help="runs at once (all cores)")

    add = parser.add_argument_group("channel").add_argument
    channels = "ideal", "802.11"
    add("--channel", type=_channel, choices=channels, help="free airtime, or shared (ideal)")
    add("--loss", type=_share, metavar="SHARE", help="broadcast loss on every link")
    add("--delay", type=seconds, metavar="TIME", help="for each hop (2ms)")
    add("--jitter", type=seconds, metavar="TIME", help="random extra delay")
    add("--duplicate", type=_share, metavar="SHARE", help="control frames heard twice")
    add("--reorder", type=_share, metavar="SHARE", help="frames held up to 50 ms")

    add = parser.add_argument_group("802.11", "Each of these selects that channel.").add_argument
    add("--fading", type=_between(0, 100), metavar="M", help="Nakagami's m, or 0 for none (3)")
    add("--bitrate", type=float, metavar="MBIT/S", help="a fixed rate for unicast frames")
    metres = _between(0.001, 100_000)
    add("--spacing", type=metres, metavar="METRES", help="place nodes, with this to a unit of x, y")
    add("--transfer", action="append", metavar="A,B[@WHEN]", help="a bulk transfer, as by TCP")
    add("--airtime-from", type=seconds, metavar="TIME", help="count airtime from then (half way)")

    rough = "Standard deviations, drawn from --seed. Each of these selects 802.11."
    add, decibels = parser.add_argument_group("terrain", rough).add_argument, _between(0, 20)
    add("--walls", type=decibels, metavar="DB", help="a fixed loss between each pair (0)")
    add("--aerials", type=decibels, metavar="DB", help="a fixed loss at each sender (0)")
    add("--fades", type=decibels, metavar="DB", help="fades that last (0)")
    add("--fade-time", type=seconds, metavar="S", help="how long a fade lasts (2s)")

    when = "WHEN is a time, such as 60, or a time and how long it lasts, such as 60+10."
    add = parser.add_argument_group("events", when).add_argument
    add("--cut", action="append", metavar="A,B@WHEN", help="the link goes silent")
    add("--fail", action="append", metavar="NODE[@WHEN]", help="the node dies (half way, for good)")
    add("--reboot", action="append", metavar="NODE@WHEN", help="the power fails (for 30s)")
    add("--restart", action="append", metavar="NODE@WHEN", help="the daemon restarts (in 1s)")
    add("--stop", action="append", metavar="NODE@WHEN", help="the daemon stops cleanly")
    add("--lose-state", action="store_true", help="nodes return without their sequence number")
    add("--announce", action="append", metavar="NODE,PREFIX[@WHEN]", help="offer a network (DSDV)")

    add = parser.add_argument_group("traffic").add_argument
    count, rate = _between(0, 10_000, int), _between(0.001, 10_000)
    add("--flow", action="append", metavar="A,B", help="a flow from A to B")
    add("--flows", type=count, default=0, metavar="N", help="N flows between random pairs")
    add("--rate", type=rate, default=4.0, metavar="N", help="packets a second in each flow (4)")
    add("--scatter", type=rate, metavar="N", help="N packets a second, each between a new pair")
    size = _between(28, 1500, int)
    add("--packet-size", type=size, default=128, metavar="BYTES", help="with the IP header (128)")
    add("--flow-start", type=seconds, metavar="TIME", help="(a quarter of the way through)")

    add = parser.add_argument_group("rip").add_argument
    switch = argparse.BooleanOptionalAction
    infinity = _between(2, math.inf)
    add("--infinity", type=infinity, default=16, metavar="COST", help="or inf for none (16)")
    add("--split-horizon", action=switch, default=True, help="omit routes learnt from the hearer")
    add("--poison-reverse", action=switch, default=True, help="send such routes as unreachable")
    add("--hold-down", action=switch, default=True, help="refuse dearer routes for 60 s after loss")

    add = parser.add_argument_group("output").add_argument
    add("--table", action="append", metavar="NODE", help="print this node's table at the end")
    # Suppressed, so as not to override a --json given before the command's name.
    add("--json", action="store_true", default=argparse.SUPPRESS, help="print JSON")
    add("--csv", metavar="FILE", help="write a row for each run")
    add("--trace", metavar="FILE", help="write what happens to every packet, as CSV")
    add("--save-movement", metavar="FILE", help="write an ns-2 movement file")
    add("--plot", metavar="FILE", help="draw the run, or a sweep's means (.png, .svg or .pdf)")
    add("--plot-to", metavar="NODE", help="draw the routes to this node (the first)")
