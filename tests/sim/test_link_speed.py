"""Without fading, a slow link loses nothing. Only timing shows that it is slow."""

import pytest

from dsdvd.protocol.core.estimator import PADDING
from dsdvd.sim.simulation import Simulation
from dsdvd.sim.world.medium import ARP
from dsdvd.sim.world.scenario import Flow, Scenario, Wifi
from dsdvd.sim.world.wifi.medium import placed
from tests.sim.runs import DEFAULT, row

FLOW_AT, END = 30, 110


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("bitrate", "cost"), [(None, 1), (54, 1), (2, 3), (1, 3)])
def test_a_link_in_use_is_timed_once_and_costs_more_if_it_is_slow(bitrate, cost, seed):
    wifi, padded_at = Wifi(fading=0, bitrate=bitrate), []
    flows = [Flow((0, 1), 20, FLOW_AT, END, 64)]
    scenario = Scenario(placed([(0, 0), (30, 0)], wifi), END, seed, channel=wifi, flows=flows)
    run = Simulation(scenario, DEFAULT, watch=False)

    def note(sender, frame, _):
        if frame.kind == ARP and frame.size > PADDING and frame.attempts == 1:
            padded_at.append(run.clock.now)

    run.network.medium.air.on_attempt = note
    run.run_until(FLOW_AT)
    assert row(run, 0, 1).cost == 1
    run.run_until(END)
    assert (row(run, 0, 1).cost, row(run, 1, 0).cost) == (cost, 1)
    assert len(padded_at) == 8 and FLOW_AT < padded_at[0] < padded_at[-1] < FLOW_AT + 12
