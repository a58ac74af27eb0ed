"""The model itself: the medium, the kernel, faults, flows and what is measured."""

import math
import random

import pytest

from dsdvd.protocol.addresses import parse_prefix
from dsdvd.sim.algorithms.distance_vector import DistanceVectorNode
from dsdvd.sim.results import measure
from dsdvd.sim.world.clock import Clock
from dsdvd.sim.world.medium import Medium
from dsdvd.sim.world.scenario import Announce, Channel, Cut, Flow, Mend, Restart, node_address
from dsdvd.topology.generate import from_pairs, grid, line, ring
from dsdvd.topology.movement import RandomWaypoint
from tests.sim.runs import CLASSIC, DEFAULT, mesh, row, run


def arrivals(topology, channel, sender, unicast):
    clock, heard = Clock(), []
    medium = Medium(topology, channel, clock, random.Random(1))
    for number in range(4000):
        clock.run_until(number / 100)
        medium.send(
            sender, [1 - sender], lambda *got: heard.append(got[2]), number, unicast=unicast, size=1
        )
    clock.run_until(100)
    return heard


@pytest.mark.parametrize(
    ("sender", "unicast", "share"), [(0, False, 0.3), (0, True, 1 - 0.7**4), (1, False, 0.9)]
)
def test_loss_is_per_direction_and_unicast_is_retried(sender, unicast, share):
    heard = arrivals(mesh((0, 1, 0.7, 0.1)), Channel(), sender, unicast)
    assert len(heard) / 4000 == pytest.approx(share, abs=0.03)
    assert heard == sorted(set(heard))


def test_duplication_and_reordering():
    heard = arrivals(line(2), Channel(duplicate=0.25, reorder=0.5), 0, False)
    assert len(heard) == pytest.approx(5000, abs=150)
    assert heard != sorted(heard)


def test_link_costs_reach_the_router():
    triangle = mesh((0, 1, 0, 0, 2), (1, 2, 0, 0, 1.5), (0, 2, 0, 0, 7))
    assert row(run(triangle, DEFAULT, 40), 0, 2)[1:3] == (1, 3.5)


def test_stretch_is_the_mean_over_pairs():
    simulation = run(ring(3), DEFAULT, 10)
    assert measure(simulation).stretch == 1
    simulation.network.install(0, {node_address(2): 1})
    assert measure(simulation).stretch == pytest.approx(7 / 6)


def test_traffic_makes_the_kernel_find_a_silent_cut():
    cut = [Cut(60, 1, 2)]
    report = measure(run(ring(8), DEFAULT, 90, faults=cut, flows=[Flow((0, 3), 50, start=55)]))
    assert 0.1 < report.longest_outage < 1
    assert report.sent - report.delivered == pytest.approx(50 * report.longest_outage, abs=10)
    assert report.probe_bytes > 3 * measure(run(ring(8), DEFAULT, 90, faults=cut)).probe_bytes


def test_the_queue_holds_the_first_packets_for_a_late_node():
    late, flow = Restart(0, 2, downtime=10), Flow((0, 2), rate=4, start=2, stop=6)
    report = measure(run(line(3), DEFAULT, 20, faults=[late], flows=[flow]))
    assert (report.sent, report.delivered, report.delivery_with_path) == (16, 5, None)


def test_delivery_is_reported_with_and_without_the_packets_that_had_no_path():
    faults, flows = [Cut(20, 0, 1), Mend(30, 0, 1)], [Flow((0, 1), rate=10, start=10, stop=50)]
    report = measure(run(line(2), DistanceVectorNode, 60, faults=faults, flows=flows))
    assert (report.delivery, report.delivery_with_path) == (0.75, 1)
    assert report.longest_outage == pytest.approx(10)


@pytest.mark.parametrize("keep_sequence", [True, False])
@pytest.mark.parametrize("kind", ["warm", "cold", "clean"])
def test_only_a_warm_restart_keeps_forwarding(kind, keep_sequence):
    restart, flow = Restart(30, 2, kind, 1.0, keep_sequence), Flow((0, 4), 50, start=29, stop=40)
    simulation = run(line(5), DEFAULT, 30.5, faults=[restart], flows=[flow])
    assert simulation.nodes[2].router is None
    assert bool(simulation.network.tables.routes[2]) == (kind == "warm")
    simulation.run_until(60)
    assert measure(simulation).reachable == 1
    assert (simulation.nodes[2].router.view.sequence > 1000) == keep_sequence


def test_a_node_that_never_returns():
    report = measure(run(line(4), DEFAULT, 90, faults=[Restart(20, 3, downtime=math.inf)]))
    assert report.reachable == report.connected == 0.5
    assert report.repair_times == [0]


def test_a_gateway_that_swallows_packets_is_no_route():
    faults = [Announce(0, 1, parse_prefix("0.0.0.0/0")), Cut(0, 1, 2)]
    report = measure(run(line(3), DEFAULT, 20, faults=faults, flows=[Flow((0, 2), start=10)]))
    assert (report.delivery, report.reachable) == (0, pytest.approx(1 / 3))


def test_convergence_and_repair_times_match_the_tables():
    def routed_at(time):
        simulation = run(ring(6), CLASSIC, time, faults=[Cut(50, 0, 1)])
        return simulation.reach.routed_pairs() == 30

    report = measure(run(ring(6), CLASSIC, 150, faults=[Cut(50, 0, 1)]))
    for time in (report.convergence_time, 50 + report.repair_time):
        assert routed_at(time + 1e-6)
        assert not routed_at(time - 0.06)


def test_control_bytes_are_whole_frames():
    totals = run(line(2), DistanceVectorNode, 100).network.totals
    assert totals.control_bytes == totals.control_frames * (42 + 2 * 8) > 0


def test_random_pairs_and_movement():
    movement = RandomWaypoint(8, 600, 300, 250, seed=2)
    start = from_pairs(movement.positions(0), movement.links(0))
    simulation = run(start, DEFAULT, 41.1, movement=movement, flows=[Flow(None, 10, 10, 40)])
    assert set(simulation.network.medium.links) == movement.links(41) != movement.links(0)
    report = measure(simulation)
    assert (report.sent, report.loops, report.longest_outage) == (300, 0, None)
    assert report.delivery_with_path > 0.8


def test_a_packet_in_a_loop_dies():
    simulation = run(
        line(3), DistanceVectorNode, 20, faults=[Cut(5, 0, 1)], flows=[Flow((2, 0), start=6)]
    )
    assert simulation.network.tables.routes[1][node_address(0)] == 2
    assert measure(simulation).delivery == 0


def test_paths_longer_than_15_hops():
    assert row(run(grid(20, 1), DEFAULT, 10), 0, 19).cost == 19
