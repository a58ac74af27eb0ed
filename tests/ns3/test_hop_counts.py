"""The classic profile against ns-3's own simulation, both with their default timers."""

from collections import Counter, defaultdict

import pytest

from dsdvd.protocol.addresses import format_address
from dsdvd.topology.generate import geometric, grid, line, ring
from dsdvd.wire.ns3 import Ns3Codec
from tests.ns3.peer import simulated_hops
from tests.protocol.mesh import Mesh, address

TOPOLOGIES = {
    "line of 18": line(18),
    "ring of 9": ring(9),
    "5 by 4 grid": grid(5, 4),
    "geometric 1": geometric(15, 1),
    "geometric 2": geometric(25, 2),
}


def classic_hops(topology):
    """The count held most of the time from 150 s to 300 s."""
    mesh = Mesh.of(topology, profile="classic", codec=Ns3Codec())
    mesh.run(150)
    seen = defaultdict(Counter)
    for _ in range(150):
        mesh.run(1)
        for name, router in mesh.routers.items():
            for view in router.view.routes():
                if view.hops:
                    seen[address(name), view.destination][view.hops] += 1
    return {
        tuple(map(format_address, pair)): counts.most_common(1)[0][0]
        for pair, counts in seen.items()
    }


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_converged_hop_counts_equal_those_of_ns3(name):
    topology = TOPOLOGIES[name]
    theirs = simulated_hops(topology)
    assert len(theirs) == topology.size * (topology.size - 1)
    assert classic_hops(topology) == theirs
