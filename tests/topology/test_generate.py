import itertools
import math

import networkx as nx
import pytest

from dsdvd.topology.generate import geometric, grid, line, ring
from dsdvd.topology.layouts import village
from dsdvd.topology.model import TopologyError, components
from dsdvd.topology.movement import RandomWaypoint


def graph_of(topology):
    graph = nx.empty_graph(topology.size)
    graph.add_edges_from(link.pair for link in topology.links)
    assert graph.number_of_edges() == len(topology.links)
    return graph


@pytest.mark.parametrize(
    ("topology", "expected"),
    [
        (line(1), nx.path_graph(1)),
        (line(5), nx.path_graph(5)),
        (ring(6), nx.cycle_graph(6)),
        (grid(4, 3), nx.grid_2d_graph(4, 3)),
        (grid(1, 3), nx.path_graph(3)),
    ],
)
def test_regular_shapes(topology, expected):
    assert nx.is_isomorphic(graph_of(topology), expected)


@pytest.mark.parametrize("seed", range(5))
def test_a_geometric_mesh_is_connected_and_repeats(seed):
    topology = geometric(60, seed)
    assert nx.is_connected(graph_of(topology))
    assert topology == geometric(60, seed) != geometric(60, seed + 1)


@pytest.mark.parametrize(
    "make", [lambda: line(0), lambda: ring(2), lambda: grid(-2, -2), lambda: grid(10**6, 10**6)]
)
def test_impossible_sizes_are_refused(make):
    with pytest.raises(TopologyError, match="needs"):
        make()


def test_components_agree_with_networkx():
    graph = nx.gnm_random_graph(80, 60, seed=1)
    expected = [min(nx.node_connected_component(graph, node)) for node in range(80)]
    assert components(80, graph.edges) == expected


def test_movement_keeps_to_its_area_speed_and_range():
    movement = RandomWaypoint(20, 1200, 300, 250, speeds=(5, 20), seed=3)
    for t in range(0, 600, 7):
        points = movement.positions(t)
        assert all(0 <= x <= 1200 and 0 <= y <= 300 for x, y in points)
        steps = map(math.dist, points, movement.positions(t + 1))
        assert all(0 < step <= 20.001 for step in steps)
        pairs = itertools.combinations(range(20), 2)
        assert movement.links(t) == {
            (a, b) for a, b in pairs if math.dist(points[a], points[b]) <= 250
        }


def test_movement_does_not_depend_on_the_order_of_questions():
    one, other = (RandomWaypoint(5, 100, 100, 30, seed=1) for _ in range(2))
    other.positions(500)
    assert one.positions(40) == other.positions(40)


def test_each_house_of_a_big_village_is_45_to_90_m_from_the_nearest_earlier_one():
    houses = village(1, 300).positions
    gaps = [min(math.dist(houses[i], other) for other in houses[:i]) for i in range(1, 300)]
    assert 45 <= min(gaps) < max(gaps) <= 90
