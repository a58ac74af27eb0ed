"""More traffic than a path carries, through radios with the Pi's deep transmit queue."""

import contextlib
import itertools
import math
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from dsdvd.lab.channel import INTERFACE, PI_QUEUE
from dsdvd.lab.load import Stream
from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.traffic import Flow
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import from_pairs
from dsdvd.topology.model import Point
from tools.bench.trial import Trial, Values
from tools.bench.wifi.conditions import Conditions
from tools.bench.wifi.run import Phase, Run, built


class Path(NamedTuple):
    """To the last node, from a camera on a cable to the first. So every radio that sends relays."""

    places: list[Point]
    load: float  # bits a second: 1.5 times what arrives, in the usual conditions


LONG = Path([(0, 0), (70, 0), (190, 0), (310, 0)], 3e6)
SHORT = Path([(0, 0), (90, 0), (220, 0)], 3.6e6)
FORKED = Path([(0, 0), (70, 0), (190, 20), (190, -20), (310, 0)], 3e6)

_SETTLE = 10
_SECONDS = 30
_SOON = 5
_PINGS = 10  # a second
_SIZE = 1400
_CORES = 0.3
_PATIENCE = 60.0
_COMMANDS, _CS5 = 10, 0xA0  # a second, and their mark
_WATCH = 12
_WALL = 3.0  # dB


def udp(trial: Trial, conditions: Conditions, *, path: Path) -> Values:
    with _settled(trial, conditions, path) as run:
        lab, seconds = run.lab, max(run.scaled(_SECONDS), 2 * _SOON)
        lost, phase = _links_given_up(lab), Phase(run, "the load")
        with _pinging(lab, seconds) as trips:
            load = _flood(lab, path)
            time.sleep(seconds)
            carried, _ = len(load.received), load.stop(0)
            lifted = _timed(lambda: not _is_limited(lab), "the limits to be lifted")
            phase.end()
        return {
            "early_ping": 1000 * _median(trips[(_SOON - 1) * _PINGS : _SOON * _PINGS]),
            **_ping_figures(trips),
            "throughput": 8 * _SIZE * carried / seconds / 1000,
            "overload": load.sent / carried,
            "given_up": _links_given_up(lab) - lost,
            "lifted": lifted,
        }


def tcp(trial: Trial, conditions: Conditions, *, path: Path) -> Values:
    with _settled(trial, conditions, path) as run:
        lab, seconds = run.lab, max(run.scaled(_SECONDS), 2 * _SOON)
        phase = Phase(run, "the transfer")
        with _pinging(lab, seconds) as trips, Stream(*_ends(lab)) as stream:
            time.sleep(seconds)
            throughput = 8 * stream.received / seconds / 1000
            phase.end()
        return {"throughput": throughput, **_ping_figures(trips)}


def clearing(trial: Trial, conditions: Conditions) -> Values:
    """Under load, a wall goes from before the last node."""
    with _settled(trial, conditions, SHORT) as run:
        lab, phase = run.lab, Phase(run, "the load")
        last = len(lab.nodes) - 1
        across = [pair for other in range(last) for pair in ((other, last), (last, other))]
        load = _flood(lab, SHORT)
        lab.channel.shade(dict.fromkeys(across, _WALL))
        time.sleep(2 * _SOON)
        lab.channel.shade(dict.fromkeys(across, 0))
        cleared_at = time.monotonic()
        time.sleep(3 * _SOON)
        phase.end()
        arrivals = [at - cleared_at for at in load.stop(0).received_at]

        def carried(start: float, end: float) -> float:
            return 8 * _SIZE * sum(start <= at < end for at in arrivals) / (end - start) / 1000

        return {
            "before": carried(-_SOON, 0),
            "early": carried(_SOON - 1, _SOON),
            "later": carried(_SOON, 3 * _SOON),
        }


def relay(trial: Trial, conditions: Conditions) -> Values:
    """Under load, the one in use of two relays vanishes."""
    with _settled(trial, conditions, FORKED) as run:
        lab, phase = run.lab, Phase(run, "the repair")
        (source, sink), relays = _ends(lab), lab.nodes[2:-1]

        def in_use() -> list[Node]:
            return [node for node in lab.path(source, sink) or () if node in relays]

        _flood(lab, FORKED)
        plain, urgent = (lab.flow(source, sink, _COMMANDS, tos=tos) for tos in (0, _CS5))
        time.sleep(2 * _SOON)
        gone = wait_for(in_use, "a route by a relay")[0]
        lab.channel.vanish(gone)
        gone_at = time.monotonic()
        routed = _timed(lambda: in_use() and gone not in in_use(), "a route round the relay")
        time.sleep(max(0, gone_at + _WATCH - time.monotonic()))
        phase.end()
        outages = (_outage(flow, gone_at) for flow in (plain, urgent))
        return {"routed": routed, **dict(zip(("outage", "urgent_outage"), outages, strict=True))}


@contextlib.contextmanager
def _settled(trial: Trial, conditions: Conditions, path: Path) -> Iterator[Run]:
    deep = replace(conditions, queue=PI_QUEUE)
    with built(trial, deep, from_pairs(path.places, [])) as run:
        lab, camera = run.lab, run.lab.add_host("camera")
        ends = (camera, "eth0", "10.0.0.101/24"), (lab.nodes[0], "eth0", "10.0.0.102/32")
        lab.wire(*ends, mesh=True)
        trial.daemons.append(trial.contender.launch(camera))
        run.start()
        trial.settle(run.scaled(_SETTLE))
        with run.saturating(_CORES):
            lab.wait_routed(lab.hosts)
            yield run


def _ends(lab: Lab) -> tuple[Node, Node]:
    return lab.hosts[-1], lab.nodes[-1]


def _flood(lab: Lab, path: Path) -> Flow:
    return lab.flow(*_ends(lab), path.load / 8 / _SIZE, size=_SIZE)


@contextlib.contextmanager
def _pinging(lab: Lab, seconds: float) -> Iterator[list[float]]:
    """Afterwards, the list has each ping's round trip. One with no answer took for ever."""
    trips = [math.inf] * round(seconds * _PINGS)
    camera, sink = _ends(lab)
    options = ("-n", "-i", 1 / _PINGS, "-c", len(trips), sink.address)
    with camera.spawn("ping", *options, stdout=subprocess.PIPE, text=True) as ping:
        yield trips
        answers = ping.communicate(timeout=_PATIENCE)[0]
    for number, milliseconds in re.findall(r"icmp_seq=(\d+) .*time=([\d.]+)", answers):
        trips[int(number) - 1] = float(milliseconds) / 1000


def _ping_figures(trips: list[float]) -> Values:
    answered = statistics.mean(trip < math.inf for trip in trips)
    return {"ping": 1000 * _median(trips[_SOON * _PINGS :]), "answered": 100 * answered}


def _median(trips: list[float]) -> float:
    """Of those that were answered."""
    return statistics.median([trip for trip in trips if trip < math.inf] or [_PATIENCE])


def _links_given_up(lab: Lab) -> int:
    """Between nodes that are next to each other. Longer links work only now and then."""
    return sum(
        event["neighbor"] == other.address
        for pair in itertools.pairwise(lab.nodes)
        for node, other in (pair, pair[::-1])
        for event in node.daemon.events("neighbor_down")
    )


def _is_limited(lab: Lab) -> bool:
    return any("htb" in n.run("tc", "qdisc", "show", "dev", INTERFACE).stdout for n in lab.nodes)


def _timed(condition: Callable[[], object], what: str) -> float:
    began = time.monotonic()
    wait_for(condition, what, _PATIENCE)
    return time.monotonic() - began


def _outage(flow: Flow, since: float) -> float:
    """The longest wait for a datagram that was sent since then. Stale ones are of no use."""
    arrivals = zip(flow.received, flow.received_at, strict=False)
    fresh = [at for number, at in arrivals if flow.sent_at[number] > since]
    gaps = itertools.pairwise([since, *fresh, time.monotonic()])
    return max(later - earlier for earlier, later in gaps)
