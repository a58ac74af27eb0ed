"""Meshes in which nothing moves or fails: the village, the terrain, the chain and the room."""

import contextlib
import json
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.throttle import Throttle
from dsdvd.lab.waiting import paced, wait_for
from dsdvd.lab.watch import RouteWatch
from dsdvd.topology import layouts
from dsdvd.topology.terrain import TERRAIN_APART, TERRAIN_FADING, Terrain
from tools.bench.scenario import ALONE
from tools.bench.trial import Trial, Values
from tools.bench.wifi.conditions import Conditions
from tools.bench.wifi.recovery import idle_level
from tools.bench.wifi.run import VILLAGE_CORES, Phase, Run, built, settled

_TERRAIN_CORES = 0.6
_CHAIN_CORES = 0.3
_ROOM_CORES_PER_NODE = 0.007  # under its traffic, since every radio hears every frame
_ROOM_START_UP = 50
_ROOM_POLL = 0.5
_POWER_CUT_POLL, _POWER_CUT_PATIENCE = 0.1, 60
_MAP_NODES, _MAP_CORES, _MAP_WINDOW = 30, 0.3, 10
_MAP_ASKERS_APART = 10
_SLOW_SHARE = 1 / 20
_GOOD_LINK = 110  # metres, at which 99% of broadcasts are heard


def village(trial: Trial, conditions: Conditions, *, transfers: int = 4) -> Values:
    layout = layouts.village(trial.seed)
    pairs = layouts.distant_pairs(layout, trial.seed)[:transfers]
    with settled(trial, conditions, layout) as run:
        return {
            "idle_airtime": 100 * run.idle().control,
            **run.light_traffic(20),
            **run.transfers(pairs, 15, VILLAGE_CORES),
        }


def terrain(trial: Trial, conditions: Conditions) -> Values:
    layout = layouts.hamlet(trial.seed)
    pairs = layouts.distant_pairs(layout, trial.seed, 7, TERRAIN_APART)
    rough = replace(conditions, fading=TERRAIN_FADING, terrain=Terrain())
    with settled(trial, rough, layout) as run:
        return run.flows(pairs[:4], 10, 45) | run.transfers(pairs[4:], 15, _TERRAIN_CORES)


def chain(trial: Trial, conditions: Conditions) -> Values:
    layout = layouts.chain()
    with settled(trial, conditions, layout) as run:
        return run.transfers([(0, layout.size - 1)], 30, _CHAIN_CORES)


def room(trial: Trial, conditions: Conditions, *, size: int) -> Values:
    """Start-up is never shortened, since the daemons take most of it to start."""
    with built(trial, conditions, layouts.room(trial.seed, size)) as run:
        phase, ends_at = Phase(run, "start-up"), time.monotonic() + _ROOM_START_UP
        started_at = run.start()
        for _ in paced(_ROOM_POLL, int((ends_at - started_at) / _ROOM_POLL)):
            if run.lab.routed():
                break
        routed = time.monotonic() - started_at  # at least 30 s, and so a miss, if they never did
        time.sleep(max(0, ends_at - time.monotonic()))
        values = {
            "routed": routed,
            "start_airtime": 100 * phase.end().control,
            "idle_airtime": 100 * run.idle().control,
        }
        with trial.turn(size * _ROOM_CORES_PER_NODE):
            return values | run.light_traffic(50)


def power_cut(trial: Trial, conditions: Conditions, *, size: int) -> Values:
    """A room that never routes gets the time for which it was watched."""
    layout = layouts.room(trial.seed, size)
    with built(trial, conditions, layout) as run, trial.turn(ALONE):
        run.launch(together=True)
        phase = Phase(run, "start-up")
        with contextlib.suppress(TimeoutError):
            wait_for(run.lab.routed, "routes", _POWER_CUT_PATIENCE, _POWER_CUT_POLL)
        routed_at = time.time()
        phase.end()
        # From their logs, since this process may be slow to notice while they all start.
        ready = [node.daemon.ready_at() for node in run.lab.nodes]
        return {"routed": routed_at - max(ready), "spread": max(ready) - min(ready)}


def mapping(trial: Trial, conditions: Conditions) -> Values:
    """Three nodes each ask for their first map. Windows with a map and without take turns."""
    with settled(trial, conditions, layouts.village(trial.seed, _MAP_NODES)) as run:
        with trial.turn(_MAP_CORES), RouteWatch(run.lab.nodes) as watch:
            maps = [_map_once(run, asker, watch) for asker in run.lab.nodes[::_MAP_ASKERS_APART]]
        combined: dict[str, Callable[[list[float]], float]] = {
            "seconds": max,
            "false_failures": sum,
        }
        return {
            key: combined.get(key, statistics.mean)([one[key] for one in maps]) for key in maps[0]
        }


def _map_once(run: Run, asker: Node, watch: RouteWatch) -> Values:
    earlier = watch.changes()
    time.sleep(_MAP_WINDOW)
    with _false_failures(run.lab) as values:
        before, phase, began = watch.changes(), Phase(run, "the map"), time.monotonic()
        graph = json.loads(asker.daemon.ctl("map", "--json").stdout)
        seconds = time.monotonic() - began
        time.sleep(max(0, _MAP_WINDOW - seconds))
        control, changes = phase.end().control, watch.changes() - before
    answered = sum(node["properties"]["answered"] for node in graph["nodes"])
    return values | {
        "seconds": seconds,
        "answered": 100 * answered / _MAP_NODES,
        "airtime": 100 * control,
        "changes_before": before - earlier,
        "changes": changes,
    }


def slow_nodes(trial: Trial, conditions: Conditions) -> Values:
    layout = layouts.village(trial.seed)
    with settled(trial, conditions, layout) as run:
        usual = idle_level(run.baseline())
        with _false_failures(run.lab) as values, Throttle(trial.daemons, _SLOW_SHARE):
            idle = run.idle().control
            values |= {"idle_airtime": 100 * idle, "idle_ratio": idle / usual}
            values |= run.light_traffic(20)
            values |= run.transfers(layouts.distant_pairs(layout, trial.seed, 1), 15, VILLAGE_CORES)
        return values


@contextlib.contextmanager
def _false_failures(lab: Lab) -> Iterator[Values]:
    """Adds how often meanwhile a daemon gave up a neighbour that it has a good link to."""
    owners = {address: node for node in lab.nodes for address in node.addresses + node.link_locals}

    def count() -> int:
        return sum(
            lab.channel.distance(node, owners[event["neighbor"]]) < _GOOD_LINK
            for node in lab.nodes
            for event in node.daemon.events("neighbor_down")
        )

    before = count()
    values: Values = {}
    yield values
    values["false_failures"] = count() - before
