"""News that was held up must not pass the restart guard as if it had just been made."""

from dataclasses import replace

import pytest

from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.algorithms.dsdv import DsdvNode
from dsdvd.sim.simulation import Simulation
from dsdvd.sim.world.scenario import MIN_DOWNTIME, Cut, Mend, Restart, Scenario, Stall
from dsdvd.topology.generate import line

FIRST = 30.0  # Node 3 starts again, and issues a fresh number.
STOP = FIRST + 0.3
SECOND = STOP + MIN_DOWNTIME  # Node 1 starts again.
HOLD_UPS = {
    "during a challenge": (True, [Cut(STOP, 1, 0, 1.0, 0.0), Mend(SECOND + 2, 1, 0)]),
    "in the socket": (False, [Stall(SECOND + 0.01, 1, 2)]),
}


@pytest.mark.parametrize("hold_up", HOLD_UPS)
def test_a_dump_that_waits_for_a_restarted_relay_causes_no_loop(hold_up):
    keyed, faults = HOLD_UPS[hold_up]
    restarts = [Restart(FIRST - MIN_DOWNTIME, 3, "warm"), Restart(STOP, 1, "warm")]
    faults = [*restarts, *faults, Cut(STOP, 2, 1, 1.0, 0.0), Mend(SECOND + 6, 2, 1)]

    def host(network, index):
        talkative = {"update_interval": 0.5, "hello_interval": 0.25, "probe_timeout": 3}
        return DsdvNode(network, index, replace(PROFILES["default"], **talkative))

    for seed in range(10):
        simulation = Simulation(Scenario(line(4), seed=seed, faults=faults, keyed=keyed), host)
        simulation.run_until(SECOND + 60)
        assert not simulation.checker.loops
        assert simulation.reach.routed_pairs() == 12
