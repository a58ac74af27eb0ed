"""Movement files in ns-2's format, which setdest and BonnMotion write and ns-3 reads."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from dsdvd.text import decode
from dsdvd.topology.files import read_bytes
from dsdvd.topology.formats.values import number_of, show
from dsdvd.topology.model import MAX_NODES, Point, TopologyError
from dsdvd.topology.movement import Movement, Track

MAX_LINES = 1_000_000
_LARGEST = 1e9
_NODE = re.compile(r"\$node_?\(([0-9]{1,9})\)")
_AXES = ("X_", "Y_", "Z_")
_EXPECTED = """expected `$node_(0) set X_ 5` or `$ns_ at 2 "$node_(0) setdest X Y SPEED"`"""


class _Order(NamedTuple):
    """To head for a point. A jump has no limit on its speed, and keeps one coordinate."""

    at: float
    x: float | None
    y: float | None
    speed: float


def load_movement(
    path: str | os.PathLike[str], radio_range: float, tell: Callable[[str], None]
) -> tuple[list[str], Movement]:
    """The nodes' numbers in the file, in order, and how they move. `tell` gets any note."""
    script = _Script()
    try:
        data = read_bytes(path)
        if data.startswith(b"\x1f\x8b"):
            raise TopologyError("it is compressed; unpack it, or for BonnMotion's use `bm NSFile`")
        if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
            raise TopologyError(f"more lines than the limit of {MAX_LINES}")
        for number, line in enumerate(decode(data, "replace").split("\n"), 1):
            script.read(line, f"line {number}")
        if not (nodes := sorted(script.first_seen)):
            raise TopologyError(f"there are no nodes in it; {_EXPECTED}")
        tracks = [script.track(node) for node in nodes]
    except TopologyError as error:
        raise TopologyError(f"{path}: {error}") from None
    if len(script.heights) > 1:
        tell(f"{path}: heights (Z_) are ignored")
    return [str(node) for node in nodes], Movement(tracks, radio_range)


def movement_lines(movement: Movement, names: Sequence[str], duration: float) -> Iterator[str]:
    yield f"# nodes: {movement.nodes}, duration: {duration:g}\n"
    tracks = dict(zip(names, movement.tracks(duration), strict=True))
    for name, track in tracks.items():
        for axis, value in zip(_AXES, (*track.points[0], 0.0), strict=True):
            yield f"$node_({name}) set {axis} {value}\n"
    for name, track in tracks.items():
        for (at, here), (end, (x, y)) in pairwise(zip(track.times, track.points, strict=True)):
            if at >= duration or not (length := math.dist(here, (x, y))):
                continue
            jump = [f"set X_ {x}", f"set Y_ {y}"]
            for order in [f"setdest {x} {y} {length / (end - at)}"] if end > at else jump:
                yield f'$ns_ at {at} "$node_({name}) {order}"\n'


class _Script:
    """It is Tcl, but only these few commands occur, and nothing is evaluated."""

    def __init__(self) -> None:
        self.first_seen: dict[int, str] = {}
        self.heights: set[float] = set()
        self._starts: dict[tuple[int, str], float] = {}
        self._orders: defaultdict[int, list[_Order]] = defaultdict(list)

    def read(self, line: str, place: str) -> None:
        words = line.partition("#")[0].replace('"', " ").replace(";", " ").split(maxsplit=9)
        at = None
        if len(words) > 3 and words[0] in ("$ns_", "$ns") and words[1] == "at":
            at, words = number_of(words[2], f"{place}: the time", 0, _LARGEST), words[3:]
        # God is ns-2's table of hop counts, which setdest fills in.
        if not words or words[0] == "$god_" or words[:2] == ["set", "god_"]:
            return
        match words:
            case [node, "set", axis, text] if axis in _AXES:
                index, value = self._node(node, place), _coordinate(text, f"{place}: {axis}")
                if axis == "Z_":
                    self.heights.add(value)
                elif at is None:
                    self._starts[index, axis] = value
                else:
                    x_to, y_to = (value, None) if axis == "X_" else (None, value)
                    self._orders[index].append(_Order(at, x_to, y_to, math.inf))
            case [node, "setdest", x, y, speed] if at is not None:
                point = _coordinate(x, f"{place}: x"), _coordinate(y, f"{place}: y")
                order = _Order(at, *point, number_of(speed, f"{place}: the speed", 0, _LARGEST))
                self._orders[self._node(node, place)].append(order)
            case _:
                raise TopologyError(f"{place}: {_EXPECTED}, not {show(line.strip())}")

    def track(self, node: int) -> Track:
        for axis in _AXES[:2]:
            if (node, axis) not in self._starts:
                missing = f"`$node_({node}) set {axis}`"
                raise TopologyError(f"{self.first_seen[node]}: no {missing} says where it starts")
        track = Track([0.0], [(self._starts[node, "X_"], self._starts[node, "Y_"])])
        for at, x, y, speed in sorted(self._orders[node], key=lambda order: order.at):
            here = track.position(at)
            if track.times[-1] > at:  # It turns before it has arrived.
                del track.times[-1], track.points[-1]
            track.add(at, here)
            if speed:
                there: Point = here[0] if x is None else x, here[1] if y is None else y
                track.add(at + math.dist(here, there) / speed, there)
        return track

    def _node(self, word: str, place: str) -> int:
        if not (found := _NODE.fullmatch(word)):
            raise TopologyError(f"{place}: expected a node such as $node_(0), not {show(word)}")
        self.first_seen.setdefault(node := int(found[1]), place)
        if len(self.first_seen) > MAX_NODES:
            raise TopologyError(f"{place}: more nodes than the limit of {MAX_NODES}")
        return node


def _coordinate(text: str, place: str) -> float:
    return number_of(text, place, -_LARGEST, _LARGEST)
