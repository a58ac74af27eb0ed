"""The default profile on an 802.11 channel that users' traffic fills."""

import math

import pytest

from dsdvd.protocol.events import NeighborChanged
from dsdvd.sim.world.scenario import FIRST_ADDRESS, Transfer, Wifi
from dsdvd.sim.world.wifi.medium import placed
from dsdvd.topology import layouts
from tests.sim.runs import DEFAULT, run


@pytest.mark.parametrize("seed", [1, 2])
def test_answers_that_queue_behind_tcp_do_not_bring_a_good_link_down(seed):
    village = layouts.village(seed)
    places, pairs = layouts.positions(village), layouts.distant_pairs(village, seed)
    transfers = [Transfer(ends, 40 + 8 * n, 48 + 8 * n) for n, ends in enumerate(pairs)]
    topology = placed(places, Wifi())
    simulation = run(topology, DEFAULT, 72, seed=seed, channel=Wifi(), transfers=transfers)
    assert all(connection.received > 200 for connection in simulation.connections)
    assert not [
        (at, node.index, event)
        for node in simulation.nodes
        for at, event in node.events
        if at > 40 and isinstance(event, NeighborChanged) and not event.up
        if math.dist(places[node.index], places[event.neighbor.address - FIRST_ADDRESS]) < 110
    ]
