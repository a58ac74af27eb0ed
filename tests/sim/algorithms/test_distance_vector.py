"""The textbook examples of plain and modified distance vector, and where each of them breaks."""

import math
from dataclasses import replace
from functools import partial

import pytest

from dsdvd.sim.algorithms.bellman_ford import PLAIN, RIP, DistanceVector, Offer, Remedies
from dsdvd.sim.algorithms.distance_vector import DistanceVectorNode, ModifiedNode
from dsdvd.sim.algorithms.modified import Entry, ModifiedVector
from dsdvd.sim.results import measure
from dsdvd.sim.world.scenario import Cut, Restart
from dsdvd.topology.generate import grid, line, ring
from tests.sim.runs import mesh, row, run

D, A, B, C = range(4)


def wire(make, topology):
    nodes = [make(node) for node in range(topology.size)]
    for node in nodes:
        links = [link for link in topology.links if node.node in link.pair]
        node.set_links({link.a + link.b - node.node: link.cost for link in links}, 0)
    return nodes


def exchange(nodes):
    """Until the changes stop by themselves."""
    for _ in range(100):
        changed = [
            nodes[n].receive(node.node, node.vector, 0) for node in nodes for n in node.links
        ]
        if not any(changed):
            return nodes
    raise AssertionError("the vectors never settled")


def test_triangle():
    simulation = run(mesh((0, 1, 0, 0, 2), (1, 2, 0, 0, 1), (0, 2, 0, 0, 7)), DistanceVectorNode, 9)
    vectors = [[row(simulation, node, to).cost for to in range(3)] for node in range(3)]
    assert vectors == [[0, 2, 3], [2, 0, 1], [3, 1, 0]]
    assert row(simulation, 0, 2).next_hop == 1


def test_the_bellman_ford_equation():
    u, v, x, w, z = range(5)
    node = DistanceVector(u)
    node.set_links({v: 2, x: 1, w: 5}, 0)
    for neighbor, distance in {v: 5, x: 3, w: 3}.items():
        node.receive(neighbor, {z: Offer(distance)}, 0)
    assert node.vector[z] == Offer(4, x)


def test_three_routers_join_four_networks():
    networks = [10, 11, 12, 13]
    nodes = wire(DistanceVector, line(3))
    for node in nodes:
        node.attach(networks[node.node])
        node.attach(networks[node.node + 1])
    tables = [[node.vector[network].cost for network in networks] for node in exchange(nodes)]
    assert tables == [[0, 0, 1, 2], [1, 0, 0, 1], [2, 1, 0, 0]]


def lose_d(make):
    """Line D-A-B. A loses D, its notice to B is lost, and B's update arrives."""
    _, a, b = exchange(wire(make, line(3)))
    a.set_links({B: 1}, 0)
    a.receive(B, b.vector, 0)
    return a, b


def test_count_to_infinity():
    a, b = lose_d(DistanceVector)
    for turn in range(1, 50):
        assert (a.vector[D], b.vector[D]) == (Offer(2 * turn + 1, B), Offer(2 * turn, A))
        b.receive(A, a.vector, 0)
        a.receive(B, b.vector, 0)


def test_a_small_infinity_ends_the_count():
    a, b = lose_d(partial(DistanceVector, remedies=Remedies(infinity=16)))
    costs = []
    while a.vector[D].next_hop is not None:
        costs.append(a.vector[D].cost)
        b.receive(A, a.vector, 0)
        a.receive(B, b.vector, 0)
    assert costs == [3, 5, 7, 9, 11, 13, 15]


@pytest.mark.parametrize(
    "remedy", [{"split_horizon": True}, {"poison_reverse": True}, {"hold_down": 60}]
)
def test_each_remedy_alone_stops_the_two_node_loop(remedy):
    a, _ = lose_d(partial(DistanceVector, remedies=replace(PLAIN, **remedy)))
    assert a.vector[D] == Offer(math.inf)


@pytest.mark.parametrize(("poison", "left"), [(False, Offer(3, B)), (True, Offer(math.inf))])
def test_only_poison_reverse_cancels_an_earlier_offer(poison, left):
    node = DistanceVector(A, Remedies(split_horizon=True, poison_reverse=poison))
    node.set_links({B: 1}, 0)
    node.receive(B, {D: Offer(2, C)}, 0)
    node.receive(B, {D: Offer(4, A)}, 1)
    assert node.vector[D] == left


def test_rip_cannot_see_past_15_hops():
    simulation = run(line(18), partial(DistanceVectorNode, remedies=RIP), 20)
    assert {row.cost for row in simulation.nodes[0].table()} == set(range(16))


def test_poison_reverse_does_not_stop_a_loop_of_three_but_hold_down_does():
    tail, faults = mesh((0, 1), (1, 2), (2, 3), (3, 1)), [Cut(10, 0, 1)]
    for remedies, loops in [(replace(RIP, hold_down=0), True), (RIP, False)]:
        simulation = run(tail, partial(DistanceVectorNode, remedies=remedies), 40, faults=faults)
        assert bool(measure(simulation).loops) == loops


def test_modified_ignores_the_stale_offer_on_a_line_of_three():
    a, b = lose_d(ModifiedVector)
    assert a.entries[D] == Entry(math.inf, hn=A, n=None)
    assert b.entries[D].n == A
    b.receive_failure(A, a.failed)
    assert b.entries[D].cost == math.inf


def test_modified_repeats_a_failure_packet_that_was_lost():
    simulation = run(line(3), ModifiedNode, 10)
    simulation.network.medium.losses[A].pop(B)
    simulation.apply(Cut(10, D, A))
    simulation.run_until(10.6)
    assert row(simulation, B, D).cost == 2
    simulation.network.medium.losses[A][B] = 0.0
    simulation.run_until(13)
    assert row(simulation, B, D).cost is None
    assert measure(simulation).loops == 0


def test_modified_loops_one_node_further_down_the_line():
    _, a, b, c = exchange(wire(ModifiedVector, line(4)))
    a.set_links({B: 1}, 0)
    b.receive_failure(A, a.failed)
    b.receive(C, c.vector, 0)  # B's failure packet to C is lost, or crosses this update.
    assert (b.next_hops()[D], c.next_hops()[D]) == (C, B)


def test_modified_loops_on_a_ring():
    nodes = exchange(wire(ModifiedVector, ring(7)))
    nodes[1].set_links({2: 1}, 0)
    nodes[2].receive_failure(1, nodes[1].failed)
    nodes[2].receive(3, nodes[3].vector, 0)  # It crosses 2's failure packet.
    assert (nodes[2].next_hops()[0], nodes[3].next_hops()[0]) == (3, 2)


def test_modified_can_refuse_the_only_good_route_for_ever():
    # Node 0 loses its next hop 1, and 2's sound route also runs through 1.
    simulation = run(mesh((0, 1), (0, 2), (1, 2), (1, 3)), ModifiedNode, 300, faults=[Cut(9, 0, 1)])
    report = measure(simulation)
    assert row(simulation, 0, 3).cost is None
    assert report.reachable < report.connected == 1


@pytest.mark.parametrize(
    "algorithm", [DistanceVectorNode, partial(DistanceVectorNode, remedies=RIP), ModifiedNode]
)
def test_all_find_shortest_paths_on_a_quiet_grid(algorithm):
    report = measure(run(grid(4, 3), algorithm, 100, faults=[Restart(0, 5, downtime=5)]))
    assert (report.reachable, report.stretch) == (1, 1)
