"""A node keeps its gateway while that works, and moves when it fails or another is much nearer."""

import random
from dataclasses import replace

import pytest

from dsdvd.protocol.addresses import parse_prefix
from dsdvd.sim.checks.gateways import GatewayMonitor
from dsdvd.sim.simulation import Simulation
from dsdvd.sim.world.scenario import Announce, Cut, Flow, Mend, Restart, Scenario, Withdraw
from dsdvd.topology.generate import line
from tests.sim.runs import CLASSIC, DEFAULT, mesh

INTERNET = parse_prefix("0.0.0.0/0")


def watched(topology, faults, *, algorithm=DEFAULT, since=30, second_at=0, **scenario):
    """The first and the last node are gateways."""
    offers = [Announce(0, 0, INTERNET), Announce(second_at, topology.size - 1, INTERNET)]
    simulation = Simulation(
        Scenario(topology, 4000, faults=offers + faults, **scenario), algorithm, watch=False
    )
    simulation.run_until(since)
    return simulation, GatewayMonitor(simulation.network, INTERNET)


def test_no_node_moves_in_an_hour_of_loss_and_restarts():
    rng, five = random.Random(11), line(5)
    lossy = replace(five, links=[replace(link, loss_ab=0.1, loss_ba=0.1) for link in five.links])
    restarts = [
        Restart(at, rng.randrange(5), "warm", rng.choice([0.5, 12])) for at in range(60, 3630, 120)
    ]
    flows = [Flow((2, 0), 1), Flow((2, 4), 1)]
    simulation, monitor = watched(lossy, restarts, flows=flows, seed=11, keyed=True)
    simulation.run_until(3630)
    assert len(monitor.gateways) == 5
    assert monitor.moves == []
    assert not simulation.checker.loops


@pytest.mark.parametrize("node", range(5))
def test_a_restart_keeps_a_gateway_that_is_not_the_nearest(node):
    simulation, monitor = watched(line(5), [Restart(40, node, "warm", 12)], second_at=20)
    simulation.run_until(120)
    assert monitor.gateways == {0: 0, 1: 0, 2: 0, 3: 0, 4: 4}
    assert monitor.moves == []


def test_a_withdrawal_moves_everyone_at_once_and_only_the_much_nearer_move_back():
    faults = [Withdraw(40, 0, INTERNET), Announce(60, 0, INTERNET)]
    simulation, monitor = watched(line(7), faults)
    simulation.run_until(40.1)
    assert set(monitor.gateways.values()) == {6}
    simulation.run_until(330)
    assert [node for node, gateway in monitor.gateways.items() if gateway == 0] == [0]
    simulation.run_until(1000)
    assert sorted(node for node, gateway in monitor.gateways.items() if gateway == 0) == [0, 1]
    assert not simulation.checker.loops


def test_a_node_returns_to_its_gateway_after_a_short_break_but_not_after_a_long_one():
    faults = [Cut(40, 0, 1), Mend(42, 0, 1), Cut(100, 0, 1), Mend(120, 0, 1)]
    simulation, monitor = watched(line(3), faults, second_at=20, flows=[Flow((1, 0), 10)])
    simulation.run_until(200)
    assert [(int(at) // 10, gateway) for at, _, gateway in monitor.moves] == [
        (4, 2),
        (4, 0),
        (10, 2),
    ]


def test_a_node_does_not_route_to_its_gateway_by_a_neighbour_that_uses_another():
    # Node 2 has 0 by way of 1. Node 3, which uses gateway 4, becomes a shorter way to 0.
    topology = mesh((0, 1, 0, 0, 2), (1, 2), (2, 3), (0, 3), (3, 4))
    faults = [Cut(0, 0, 3), Cut(0, 2, 3), Mend(40, 0, 3), Mend(40, 2, 3)]
    simulation, monitor = watched(topology, faults)
    simulation.run_until(500)
    assert monitor.gateways == {0: 0, 1: 0, 2: 0, 3: 4, 4: 4}
    assert monitor.moves == []


def test_nodes_that_take_the_nearest_form_no_loop_with_those_that_keep_theirs():
    def mixed(network, index):
        return (CLASSIC if index % 2 else DEFAULT)(network, index)

    simulation, monitor = watched(line(8), [], algorithm=mixed, since=50, second_at=60)
    simulation.run_until(150)
    assert monitor.gateways[6] == 0
    assert not simulation.checker.loops and not simulation.checker.open
