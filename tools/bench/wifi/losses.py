"""Of seven rovers, one drives out of range and one loses its power. Can their station tell?"""

import json
import math
import random
import time
from dataclasses import replace

from dsdvd.client.control import Json
from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node
from dsdvd.lab.waiting import paced
from dsdvd.topology.generate import from_pairs
from dsdvd.topology.model import Point
from dsdvd.topology.movement import RandomWaypoint
from tools.bench.trial import Trial, Values
from tools.bench.wifi.conditions import Conditions
from tools.bench.wifi.run import Phase, settled

ROVERS = 7
_FIELD, _STATION = (260, 160), (0, 80)
_GONE = 300  # metres from the field, where nothing is heard
_STEP, _AFTERWARDS = 0.25, 55  # An idle route can outlast its link by the hold time.


def losses(trial: Trial, conditions: Conditions, *, telemetry: bool) -> Values:
    """With `telemetry`, each rover sends the station two packets a second."""
    rng = random.Random(trial.seed)
    movement = RandomWaypoint(ROVERS, *_FIELD, 170, speeds=(1, 5), seed=trial.seed)
    layout = from_pairs([_STATION, *movement.positions(0)], [])
    names = ["station", *(f"rover{n}" for n in range(1, 1 + ROVERS))]
    with settled(trial, conditions, replace(layout, names=names), 15) as run:
        lab = run.lab
        station, *rovers = lab.nodes
        station.daemon.ctl("show", "nodes")  # which is how it learns their names
        strays, dies = rng.sample(rovers, 2)
        speed, leaves_after, dies_after = rng.uniform(4, 8), 10, rng.uniform(30, 90)
        start = movement.positions(leaves_after)[rovers.index(strays)]
        heading, distance = _way_out(start, rng)
        seconds = max(leaves_after + distance / speed, dies_after) + _AFTERWARDS
        for n in paced(0.07, ROVERS * telemetry):
            lab.flow(rovers[n], station, rate=2)

        phase, died_at, routed_at = Phase(run, "the movement"), 0.0, 0.0
        for step in paced(_STEP, round(seconds / _STEP)):
            places = dict(zip(rovers, movement.positions(step * _STEP), strict=True))
            if (driven := speed * (step * _STEP - leaves_after)) > 0:
                places[strays] = _ahead(start, heading, driven)
            if step * _STEP >= dies_after:
                del places[dies]
                died_at = died_at or _cut_power(lab, dies)
            lab.channel.move(places)
            if strays.address in station.next_hops():
                routed_at = time.time()
        phase.end()

        station.daemon.stop()
        trial.daemons[0] = trial.contender.launch(station)
        trial.contender.wait_ready(station)
        time.sleep(10)
        text = station.daemon.ctl("history", "--json").stdout
        if trial.logs:
            trial.logs.mkdir(parents=True, exist_ok=True)
            (trial.logs / "history.json").write_text(text)
            (trial.logs / "history.txt").write_text(station.daemon.ctl("history").stdout)
        events = json.loads(text)["events"]
        faded, died = (_lasting_loss(events, node) for node in (strays, dies))
        return {
            "fade_told": 100 * (faded.get("cause") == "faded"),
            "death_told": 100 * (died.get("cause") == "sudden"),
            "swapped": (faded.get("cause") == "sudden") + (died.get("cause") == "faded"),
            "fade_error": abs(faded.get("time", 0) - routed_at),
            "death_error": abs((died.get("last_heard") or died.get("time", 0)) - died_at),
        }


def _cut_power(lab: Lab, node: Node) -> float:
    """Its kernel would go on answering probes, so its radio is taken away."""
    lab.channel.vanish(node)
    return time.time()


def _way_out(start: Point, rng: random.Random) -> tuple[float, float]:
    """Any heading, and how far along it the field is out of range."""
    heading, distance = rng.uniform(0, math.tau), 0.0
    while True:
        x, y = _ahead(start, heading, distance)
        if math.hypot(max(0, -x, x - _FIELD[0]), max(0, -y, y - _FIELD[1])) >= _GONE:
            return heading, distance
        distance += 5


def _ahead(start: Point, heading: float, distance: float) -> Point:
    return start[0] + distance * math.cos(heading), start[1] + distance * math.sin(heading)


def _lasting_loss(events: list[Json], node: Node) -> Json:
    own = [one for one in events if one["address"] == node.address]
    return own[-1] if own and own[-1]["type"] == "lost" else {}
