"""Without fading, a link near the edge of range loses nothing. Only timing shows it is slow."""

import statistics
from typing import NamedTuple

import pytest

from dsdvd.protocol.core.estimator import PADDING, Estimator
from dsdvd.sim.simulation import Simulation
from dsdvd.sim.world.medium import ARP
from dsdvd.sim.world.scenario import Flow, Scenario, Transfer, Wifi
from dsdvd.sim.world.wifi.medium import placed
from tests.sim.runs import DEFAULT, row

NEAR, FAR = 30, 175
RELAY, SINK = 1, 2
FLOW_AT, TCP_AT, END = 30, 110, 113
# One measurement of a slow link can read as fast, so several runs are judged together.
SEEDS = range(8)


class Outcome(NamedTuple):
    next_hop: int
    cost: float
    padded_at: list[float]
    throughput: float


def outcome(metres, seed):
    """A light flow, and then TCP, to a node so far away. A relay stands half way."""
    wifi, padded_at = Wifi(fading=0), []
    topology = placed([(0, 0), (metres / 2, 0), (metres, 0)], wifi)
    assert [link.loss_ab + link.loss_ba for link in topology.links] == [0, 0, 0]
    flows, transfers = [Flow((0, SINK), 50, FLOW_AT, TCP_AT, 64)], [Transfer((0, SINK), TCP_AT)]
    scenario = Scenario(topology, END, seed, channel=wifi, flows=flows, transfers=transfers)
    run = Simulation(scenario, DEFAULT, watch=False)

    def note(sender, frame, _):
        if frame.kind == ARP and frame.size > PADDING and frame.attempts == 1:
            padded_at.append(run.clock.now)

    run.network.medium.air.on_attempt = note
    run.run_until(TCP_AT)
    route = row(run, 0, SINK)
    run.run_until(END)
    assert not run.checker.loops
    return Outcome(route.next_hop, route.cost, padded_at, run.connections[0].throughput)


@pytest.fixture(scope="module")
def far():
    return [outcome(FAR, seed) for seed in SEEDS]


def test_a_slow_link_is_left_for_two_fast_ones_and_tcp_gains(far, monkeypatch):
    relayed = [one for one in far if one.next_hop == RELAY]
    assert len(relayed) >= len(far) / 2

    monkeypatch.setattr(Estimator, "wants_timing", lambda *_: False)
    untimed = [outcome(FAR, seed) for seed in SEEDS[:3]]
    assert [(one.next_hop, one.cost, one.padded_at) for one in untimed] == [(SINK, 1, [])] * 3
    after, direct = (
        statistics.fmean(one.throughput for one in runs) for runs in (relayed, untimed)
    )
    assert after > 1.2 * direct


def test_each_link_in_use_gets_only_a_few_padded_probes(far):
    for one in far:
        assert 8 <= len(one.padded_at) <= 3 * 10  # The direct link, and both of the relay's.


def test_a_fast_link_is_timed_once_and_still_costs_one_hop():
    near = outcome(NEAR, 0)
    assert (near.next_hop, near.cost, len(near.padded_at)) == (SINK, 1, 8)
    assert FLOW_AT < near.padded_at[0] < near.padded_at[-1] < FLOW_AT + 12
