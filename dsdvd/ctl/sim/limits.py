"""Refuses a run that is too big, before the work of setting it up."""

from collections.abc import Sequence
from itertools import islice

from dsdvd.ctl.sim.parser import OptionError
from dsdvd.sim.world.scenario import Flow
from dsdvd.topology.generate import each_in_range
from dsdvd.topology.model import MAX_LINKS, Point
from dsdvd.topology.movement import RandomWaypoint

MAX_NODES = 2000
MAX_TERRAIN_NODES = 300  # Any pair may be in range, so each has figures of its own.
MAX_PACKETS = 10_000_000  # Each one's delay is kept.
MAX_WAYPOINTS = 2_000_000  # So is each waypoint.


def check_nodes(size: int, option: str, least: int = 1) -> None:
    if size < least:
        raise OptionError(f"{option} needs {least} to {MAX_NODES} nodes")
    if size > MAX_NODES:
        raise OptionError(
            f"{option}: more nodes than the limit of {MAX_NODES}; "
            "memory grows with the square of the size"
        )


def check_terrain(size: int) -> None:
    if size > MAX_TERRAIN_NODES:
        raise OptionError(
            f"more nodes than the limit of {MAX_TERRAIN_NODES} for --walls, --aerials and --fades; "
            "their work grows with the square of the size"
        )


def check_crowding(points: Sequence[Point], reach: float) -> None:
    if any(islice(each_in_range(points, reach), MAX_LINKS, None)):
        raise OptionError(
            f"more pairs of nodes are in range than the limit of {MAX_LINKS}; "
            "use fewer nodes, or spread them out"
        )


def check_movement(movement: RandomWaypoint, duration: float) -> None:
    mean_leg, speed = max(movement.width, movement.height) / 3, sum(movement.speeds) / 2
    if movement.nodes * duration * speed / (mean_leg + movement.pause * speed) > MAX_WAYPOINTS:
        raise OptionError(
            f"the nodes would pass more waypoints than the limit of {MAX_WAYPOINTS}; "
            "lower --speed or --duration, or widen --area"
        )


def check_traffic(flows: Sequence[Flow], duration: float) -> None:
    if sum(flow.rate * (duration - flow.start) for flow in flows) > MAX_PACKETS:
        raise OptionError(
            f"the flows would send more packets than the limit of {MAX_PACKETS}; "
            "lower --flows, --rate, --scatter or --duration"
        )
