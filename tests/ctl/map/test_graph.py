"""From answers and routes to a graph."""

import pytest

from dsdvd.ctl.map.graph import network_graph
from tests.ctl.map.graphs import address, gone
from tests.ctl.map.test_drawing import drawn

STATUS = {"release": "1.2.0", "metric": "loss"}


def item(number, *links, outcome="answered"):
    figures = {"rx_quality": 1.0, "tx_quality": 1.0, "base_cost": 1.0}
    return {
        **dict.fromkeys(("name", "release", "hops", "round_trip", "gateway", "cut_short")),
        "address": address(number),
        "addresses": [address(number)],
        "offers": [],
        "outcome": outcome,
        "links": [{"neighbor": address(to), "cost": cost, **figures} for to, cost in links],
    }


def route(to, next_hop, hops, cost):
    return {"destination": address(to), "next_hop": next_hop, "hops": hops, "cost": cost}


@pytest.mark.parametrize("next_hop", [address(1), "fe80::2"])
def test_the_cost_between_two_silent_nodes_is_worked_out(next_hop):
    nodes = [item(0, (1, 2.5)), item(1, outcome="silent"), item(2, outcome="silent")]
    routes = [route(1, next_hop, 1, 2.5), route(2, next_hop, 2, 33.5)]
    graph = network_graph(nodes, [], routes, STATUS, 0)
    assert [link["cost"] for link in graph["links"]] == [2.5, 31]
    assert "10.77.0.2 to 10.77.0.3: its loss is unknown, but it costs 31.00 hops" in drawn(graph)


def test_no_link_is_inferred_that_one_of_its_ends_denies():
    nodes = [item(0, (1, 1)), item(1, (0, 1)), item(2, outcome="silent")]
    graph = network_graph(nodes, [], [route(2, address(1), 2, 2)], STATUS, 0)
    assert len(graph["links"]) == 1


def test_a_node_that_is_on_the_map_is_not_missing():
    missing = [gone(1, "back", None), gone(2, "away", None)]
    graph = network_graph([item(0), item(1)], missing, [], STATUS, 0)
    assert graph["missing"] == missing[1:]
