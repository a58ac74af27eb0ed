import random

import networkx as nx
import pytest

from dsdvd.ctl.map.splits import splits
from tests.ctl.map.graphs import address, chain, plain


@pytest.mark.parametrize("links_per_node", [0.7, 1, 1.3, 2])
def test_it_agrees_with_networkx(links_per_node):
    for seed in range(100):
        size = random.Random(seed).randint(1, 30)
        mesh = nx.gnm_random_graph(size, int(size * links_per_node), seed)
        expected = {}
        for node in nx.articulation_points(mesh):
            rest = nx.node_connected_component(mesh, node) - {node}
            parts = nx.connected_components(mesh.subgraph(rest))
            kept = max(parts, key=lambda part: (len(part), -min(part)))
            expected[address(node)] = [address(n) for n in sorted(rest - kept)]
        assert splits(plain(size, mesh.edges)) == expected


def test_of_equal_parts_this_nodes_remains():
    assert splits({**chain(3), "router_id": address(2)}) == {address(1): [address(0)]}


def test_a_link_that_loses_nearly_everything_is_a_link():
    assert splits(plain(3, [(0, 1), (1, 2), (2, 0, 0.99, 1.0)])) == {}


def test_a_chain_longer_than_the_recursion_limit():
    found = splits(chain(1024))
    assert len(found) == 1022
    assert found[address(1021)] == [address(1022), address(1023)]
