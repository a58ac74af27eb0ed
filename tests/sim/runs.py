"""Shorthand for the simulator's tests."""

from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.simulation import Simulation, dsdv
from dsdvd.sim.world.scenario import Scenario, node_address
from dsdvd.topology.model import Link, Topology

DEFAULT = dsdv(PROFILES["default"])
CLASSIC = dsdv(PROFILES["classic"])


def mesh(*links):
    """From tuples of Link's arguments."""
    size = 1 + max(max(link[:2]) for link in links)
    return Topology([str(node) for node in range(size)], [Link(*link) for link in links])


def run(topology, algorithm, duration, **scenario):
    simulation = Simulation(Scenario(topology, duration, **scenario), algorithm)
    simulation.run_until(duration)
    return simulation


def row(simulation, node, destination):
    rows = simulation.nodes[node].table()
    return next(row for row in rows if row.destination == node_address(destination))
