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
        graph, gateways = plain(size, mesh.edges), set(range(1 + seed % 3, size, 9))
        for node in gateways:
            graph["nodes"][node]["properties"]["gateway"] = True
        expected = {}
        for node in mesh:
            whole = nx.node_connected_component(mesh, node)
            parts = list(nx.connected_components(mesh.subgraph(whole - {node})))
            kept = max(parts, key=lambda part: (0 in part, len(part), -min(part)), default=set())
            offline = [
                n for part in parts if whole & gateways and not part & gateways for n in part
            ]
            lost = [[*map(address, sorted(some))] for some in (whole - kept - {node}, offline)]
            if any(lost):
                expected[address(node)] = (*lost, 0 in kept)
        assert splits(graph) == expected


def test_a_link_that_loses_nearly_everything_is_a_link():
    assert splits(plain(3, [(0, 1), (1, 2), (2, 0, 0.99, 1.0)])) == {}


def test_a_chain_longer_than_the_recursion_limit():
    found = splits(chain(1024))
    assert len(found) == 1022
    assert found[address(1021)].cut_off == [address(1022), address(1023)]
