"""Builds manet.cc, and runs one of our scenarios in it."""

import hashlib
import json
import math
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dsdvd.sim.algorithms.distance_vector import DistanceVectorNode
from dsdvd.sim.simulation import DRAIN_TIME, Simulation
from dsdvd.sim.world.scenario import Scenario
from dsdvd.topology.ns2 import movement_lines

PROTOCOLS = ("dsdv", "aodv", "olsr")
_SOURCE = Path(__file__).with_name("manet.cc")
_BUILD = Path(__file__).parents[2] / "build" / "ns3"
_MODULES = ("core", "network", "internet", "mobility", "propagation", "wifi", *PROTOCOLS)
_TOLERANCE = 0.1  # Metres. ns-3 prints six digits.


def program() -> Path:
    binary = _BUILD / f"manet-{hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:16]}"
    if not binary.exists():
        _BUILD.mkdir(parents=True, exist_ok=True)
        draft = binary.with_suffix(f".{os.getpid()}")
        libraries = [f"-lns3-{module}" for module in _MODULES]
        subprocess.run(["g++", "-std=c++17", _SOURCE, *libraries, "-o", draft], check=True)
        draft.rename(binary)
    return binary


def run(scenario: Scenario, protocol: str, attributes: Sequence[str] = ()) -> dict[str, Any]:
    """The figures have the names and meanings of `dsdvctl sim --json`."""
    movement, duration = scenario.movement, scenario.duration
    assert movement
    with tempfile.NamedTemporaryFile("w") as file:
        file.writelines(movement_lines(movement, scenario.topology.names, duration))
        file.flush()
        options = {
            "protocol": protocol,
            "movement": file.name,
            "nodes": movement.nodes,
            "seed": scenario.seed,
            "range": movement.radio_range,
            "duration": duration,
        }
        command = [str(program()), *(f"--{key}={value}" for key, value in options.items())]
        result = json.loads(
            subprocess.check_output([*command, *attributes], input=_flows(scenario), text=True)
        )
    # Its reader skips a line that it does not understand, and says nothing.
    if max(map(math.dist, result.pop("positions"), movement.positions(duration))) > _TOLERANCE:
        raise RuntimeError("ns-3's nodes did not end where ours do")
    sent, delivered, delays = result["sent"], result["delivered"], result.pop("delays")
    return {
        **result,
        "delivery": delivered / sent if sent else None,
        "delay": delays / delivered if delivered else None,
        "routing_load": result["control_frames"] / delivered if delivered else None,
        "control_bytes_per_node_second": result["control_bytes"] / movement.nodes / duration,
    }


def _flows(scenario: Scenario) -> str:
    """Each packet leaves at the same moment as in our simulator, whatever runs there."""
    stop = scenario.duration - DRAIN_TIME
    return "".join(
        f"{flow.ends[0]} {flow.ends[1]} {flow.size} {flow.rate} {record.first_at} {stop}\n"
        for record in Simulation(scenario, DistanceVectorNode).flows
        if (flow := record.flow).ends
    )
