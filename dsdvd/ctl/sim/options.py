"""Turns the options of `dsdvctl sim` into a scenario and the algorithms to run on it."""

import argparse
import difflib
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from typing import Any

from dsdvd.ctl.sim import limits
from dsdvd.ctl.sim.channel_options import build_channel, on_channel
from dsdvd.ctl.sim.parser import DEFAULT_DURATION, DEFAULT_RANGE, OptionError, seconds
from dsdvd.protocol.addresses import family_of, length_of, parse_prefix
from dsdvd.protocol.settings import PROFILES, Settings
from dsdvd.sim.algorithms.bellman_ford import RIP, Remedies
from dsdvd.sim.algorithms.distance_vector import DistanceVectorNode, ModifiedNode
from dsdvd.sim.simulation import Algorithm, dsdv
from dsdvd.sim.world.scenario import (
    MIN_DOWNTIME,
    Announce,
    Cut,
    Fault,
    Flow,
    Mend,
    Restart,
    RestartKind,
    Scenario,
    Transfer,
    Withdraw,
)
from dsdvd.topology import generate, layouts
from dsdvd.topology.files import load_topology
from dsdvd.topology.model import Topology, pair_of
from dsdvd.topology.movement import Movement, RandomWaypoint
from dsdvd.topology.names import nodes_called, shown_names
from dsdvd.topology.ns2 import load_movement

_RESTARTS: dict[str, tuple[RestartKind, float]] = {
    "fail": ("cold", math.inf),
    "reboot": ("cold", 30.0),
    "restart": ("warm", 1.0),
    "stop": ("clean", math.inf),
}
_SHORTEST_INTERVAL = 0.05
SETTINGS = {field.name: field.type for field in fields(Settings) if field.name != "fast_repair"}


def build_scenario(args: argparse.Namespace, tell: Callable[[str], None]) -> Scenario:
    """`tell` gets the notes on a topology file."""
    if args.duration <= 0:
        raise OptionError("--duration must be more than 0")
    airtime_from = args.duration / 2 if args.airtime_from is None else args.airtime_from
    if airtime_from >= args.duration:
        raise OptionError(f"--airtime-from: the run ends at {args.duration:g} s; raise --duration")
    channel = build_channel(args)
    topology, movement = _mesh(args, tell)
    if args.loss is not None:
        links = [replace(link, loss_ab=args.loss, loss_ba=args.loss) for link in topology.links]
        topology = replace(topology, links=links)
    topology = on_channel(topology, channel, args.spacing)
    return Scenario(
        topology,
        args.duration,
        args.seed,
        faults=list(_faults(args, topology)),
        flows=_flows(args, topology),
        channel=channel,
        movement=movement,
        movement_loss=args.loss or 0.0,
        transfers=[_transfer(text, args, topology) for text in args.transfer or ()],
        airtime_from=airtime_from,
    )


def build_algorithms(args: argparse.Namespace) -> dict[str, Algorithm]:
    changes = dict(setting(text) for text in args.set or ())
    hold_down = RIP.hold_down if args.hold_down else 0.0
    remedies = Remedies(args.infinity, args.split_horizon, args.poison_reverse, hold_down)
    known: dict[str, Algorithm] = {
        "dsdv": dsdv(replace(PROFILES["default"], **changes)),
        "classic": dsdv(replace(PROFILES["classic"], **changes)),
        "bellman-ford": DistanceVectorNode,
        "rip": partial(DistanceVectorNode, remedies=remedies),
        "modified": ModifiedNode,
    }
    return {name: known[name] for name in args.algorithm or ["dsdv"]}


def moves(args: argparse.Namespace) -> bool:
    return args.mobile is not None or args.movement is not None


def find_node(topology: Topology, name: str, option: str) -> int:
    found = nodes_called(topology, name)
    if len(found) == 1:
        return found[0]
    shown = shown_names(topology)
    if found:
        alike = _some([shown[node] for node in found])
        raise OptionError(f"{option}: {name!r} could be {alike}; give the id of one")
    close = difflib.get_close_matches(name, shown, cutoff=0.8)
    hint = f"did you mean {' or '.join(close)}?" if close else f"the nodes are {_some(shown)}"
    raise OptionError(f"{option}: there is no node {name!r}; {hint}")


def _some(names: list[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")


def _mesh(
    args: argparse.Namespace, tell: Callable[[str], None]
) -> tuple[Topology, Movement | None]:
    if moves(args):
        names, movement = _movement(args, tell)
        limits.check_crowding(movement.positions(0), movement.radio_range)
        at_first = generate.from_pairs(movement.positions(0), sorted(movement.links(0)))
        return replace(at_first, names=names), movement
    if args.topology is not None:
        topology = load_topology(args.topology, tell)
        limits.check_nodes(topology.size, args.topology)
        return topology, None
    shapes: dict[str, Callable[[int], Topology]] = {
        "village": partial(layouts.village, args.seed),
        "room": partial(layouts.room, args.seed),
        "line": generate.line,
        "ring": generate.ring,
        "geometric": partial(generate.geometric, seed=args.seed),
    }
    for name, shape in shapes.items():
        if (size := getattr(args, name)) is not None:
            limits.check_nodes(size, f"--{name}", least=3 if name == "ring" else 1)
            return shape(size), None
    columns, rows = args.grid or (4, 4)
    limits.check_nodes(max(columns, 0) * rows, "--grid")
    return generate.grid(columns, rows), None


def _movement(args: argparse.Namespace, tell: Callable[[str], None]) -> tuple[list[str], Movement]:
    reach = DEFAULT_RANGE if args.range is None else args.range
    if args.movement is not None:
        names, movement = load_movement(args.movement, reach, tell)
        limits.check_nodes(len(names), args.movement)
        last = max(time for track in movement.tracks(0) for time in track.times[-2:-1] or [0])
        if args.duration == DEFAULT_DURATION < last:
            tell(f"{args.movement}: it goes on past {last:.0f} s; raise --duration to run it all")
        return names, movement
    limits.check_nodes(args.mobile, "--mobile")
    width, height = args.area
    movement = RandomWaypoint(args.mobile, width, height, reach, args.speed, args.seed, args.pause)
    limits.check_movement(movement, args.duration)
    return [str(node) for node in range(args.mobile)], movement


def _faults(args: argparse.Namespace, topology: Topology) -> Iterator[Fault]:
    pairs = {link.pair for link in topology.links}
    for text in args.cut or ():
        subject, at, length = _timed(text, "--cut", args.duration)
        a, b = _two_nodes(topology, subject, "--cut")
        if not moves(args) and pair_of(a, b) not in pairs:
            raise OptionError(f"--cut: there is no link between the nodes {subject!r}")
        yield Cut(at, a, b)
        if length is not None:
            yield Mend(at + length, a, b)

    for option, (kind, usual) in _RESTARTS.items():
        for text in getattr(args, option) or ():
            if option == "fail" and ("@" not in text or nodes_called(topology, text)):
                subject, at, length = text, args.duration / 2, None
            else:
                subject, at, length = _timed(text, f"--{option}", args.duration)
            downtime = usual if length is None else length
            if downtime < MIN_DOWNTIME:
                raise OptionError(f"--{option}: a daemon takes at least {MIN_DOWNTIME} s to start")
            node = find_node(topology, subject, f"--{option}")
            yield Restart(at, node, kind, downtime, keep_sequence=not args.lose_state)

    for text in args.announce or ():
        timed = text if "@" in text.rpartition(",")[2] else f"{text}@0"
        subject, at, length = _timed(timed, "--announce", args.duration)
        name, _, network = subject.rpartition(",")
        try:
            prefix = parse_prefix(network.strip())
        except ValueError as error:
            raise OptionError(f"--announce: {error}") from None
        if not name or family_of(prefix) != 4 or length_of(prefix) == 32:
            raise OptionError("--announce: give a node and an IPv4 network, as in 3,172.16.0.0/16")
        node = find_node(topology, name, "--announce")
        yield Announce(at, node, prefix)
        if length is not None:
            yield Withdraw(at + length, node, prefix)


def _timed(text: str, option: str, duration: float) -> tuple[str, float, float | None]:
    subject, found, when = text.rpartition("@")
    if not found:
        raise OptionError(f"{option}: {text!r} needs a time, such as @60 or @60+10")
    start, lasts, length = when.partition("+")
    try:
        at, length_seconds = seconds(start), seconds(length) if lasts else None
    except argparse.ArgumentTypeError as error:
        raise OptionError(f"{option}: {error}") from None
    if at >= duration:
        raise OptionError(f"{option}: the run ends at {duration:g} s; raise --duration")
    return subject, at, length_seconds


def _two_nodes(topology: Topology, text: str, option: str) -> tuple[int, int]:
    # A name may itself hold a comma.
    splits = [(text[:i], text[i + 1 :]) for i, character in enumerate(text) if character == ","]
    if not splits:
        raise OptionError(f"{option}: {text!r} should name two nodes, as in 0,1")
    names = next((split for split in splits if nodes_called(topology, split[0])), splits[0])
    a, b = (find_node(topology, name, option) for name in names)
    if a == b:
        raise OptionError(f"{option}: {text!r} names one node twice")
    return a, b


def _flow_start(args: argparse.Namespace) -> float:
    start: float = args.duration / 4 if args.flow_start is None else args.flow_start
    if start >= args.duration:
        raise OptionError(f"--flow-start: the run ends at {args.duration:g} s; raise --duration")
    return start


def _transfer(text: str, args: argparse.Namespace, topology: Topology) -> Transfer:
    subject, at, length = text, _flow_start(args), None
    if "@" in text.rpartition(",")[2]:
        subject, at, length = _timed(text, "--transfer", args.duration)
    ends = _two_nodes(topology, subject, "--transfer")
    return Transfer(ends, at, math.inf if length is None else at + length)


def _flows(args: argparse.Namespace, topology: Topology) -> list[Flow]:
    flow = partial(Flow, start=_flow_start(args), size=args.packet_size)
    if topology.size < 2 and (args.flows or args.scatter):
        raise OptionError("traffic needs at least two nodes")
    ends = [_two_nodes(topology, text, "--flow") for text in args.flow or ()]
    rng = random.Random(f"{args.seed}/flows")
    for _ in range(args.flows):
        source, target = rng.sample(range(topology.size), 2)
        ends.append((source, target))
    flows = [flow(pair, args.rate) for pair in ends]
    if args.scatter:
        flows.append(flow(None, args.scatter))
    limits.check_traffic(flows, args.duration)
    return flows


def setting(text: str) -> tuple[str, Any]:
    key, _, value = (part.strip() for part in text.lower().partition("="))
    key = key.replace("-", "_")
    if key not in SETTINGS:
        raise OptionError(f"--set: {key!r} is not one of {', '.join(SETTINGS)}")
    choices: dict[str, Any] = {"true": True, "false": False}
    if key == "metric":
        choices = {"loss": "loss", "hops": "hops"}
    if SETTINGS[key] is int:
        if value.isdecimal() and len(value) < 12 and int(value):
            return key, int(value)
        raise OptionError(f"--set: {key} must be a whole number above 0, not {value!r}")
    if SETTINGS[key] is not float:
        value = {"yes": "true", "on": "true", "no": "false", "off": "false"}.get(value, value)
        if value in choices:
            return key, choices[value]
        raise OptionError(f"--set: {key} must be {' or '.join(choices)}, not {value!r}")
    try:
        number = seconds(value)
    except argparse.ArgumentTypeError as error:
        raise OptionError(f"--set: {key}: {error}") from None
    if key == "settling_weight" and number > 1:
        raise OptionError(f"--set: {key} must be from 0 to 1")
    if not key.startswith("settling") and number < _SHORTEST_INTERVAL:
        raise OptionError(f"--set: {key} must be at least {_SHORTEST_INTERVAL} s")
    return key, number
