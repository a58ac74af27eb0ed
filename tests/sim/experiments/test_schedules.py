"""Random meshes under random faults: no loop ever, and the right routes in the end."""

from dataclasses import replace
from typing import get_args

import networkx as nx
import pytest

from dsdvd.node.stations import Stations
from dsdvd.protocol.core import forwarding, table
from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.checks.reachability import least_costs
from dsdvd.sim.experiments import campaign
from dsdvd.sim.experiments.schedules import check_schedule, make_schedule, wrong_route
from dsdvd.sim.world.scenario import Fault, Flap, NewMac, Restart, Scenario, node_address
from dsdvd.topology.generate import ring
from tests.sim.runs import DEFAULT, run

BATCHES, BATCH = 4, 25


def networkx_costs(medium, sources):
    graph = nx.empty_graph(medium.size)
    for node, links in enumerate(medium.usable):
        graph.add_weighted_edges_from((node, other, cost) for other, cost in links.items())
    costs = nx.multi_source_dijkstra_path_length(graph, sources) if sources else {}
    assert costs == least_costs(medium, sources)
    return costs


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("batch", range(BATCHES))
def test_no_loops_and_everything_routes(batch, profile):
    failures = [
        f"scripts/sim-schedules --replay {seed} --profile {profile}: {problem}"
        for seed in range(batch * BATCH, (batch + 1) * BATCH)
        if (problem := check_schedule(make_schedule(seed), PROFILES[profile], networkx_costs))
    ]
    assert not failures


@pytest.mark.parametrize("seed", [211, 1075, 2103])
def test_a_loop_between_origins_is_judged_only_once_the_router_has_had_the_news(seed):
    assert not check_schedule(make_schedule(seed), PROFILES["default"], networkx_costs)


@pytest.mark.parametrize(
    "seed", [1346, 1741, 3812, 4060], ids=["adopted", "radio gone", "new address", "restart"]
)
def test_a_lost_prefix_is_held_while_a_neighbour_may_still_route_it_here(seed):
    assert not check_schedule(make_schedule(seed), PROFILES["default"], networkx_costs)


@pytest.mark.parametrize(("seed", "profile"), [(83, "classic"), (84, "default")])
def test_a_table_that_is_worked_through_in_slices_never_loops(seed, profile, monkeypatch):
    for module in (forwarding, table):
        monkeypatch.setattr(module, "_AT_ONCE", 1)
    assert not check_schedule(make_schedule(seed), PROFILES[profile], networkx_costs)


def test_a_lossy_link_that_died_at_both_ends_is_taken_up_again_once_it_is_clean():
    assert not check_schedule(make_schedule(7269), PROFILES["default"], networkx_costs)


def test_those_seeds_cover_every_kind_of_fault():
    faults = [fault for seed in range(BATCHES * BATCH) for fault in make_schedule(seed).faults]
    assert {type(fault) for fault in faults} == set(get_args(Fault))
    assert {fault.removed for fault in faults if isinstance(fault, Flap)} == {False, True}
    assert {make_schedule(seed).keyed for seed in range(BATCH)} == {False, True}
    assert len({(f.kind, f.keep_sequence) for f in faults if isinstance(f, Restart)}) == 6


@pytest.mark.parametrize(
    ("hop", "problem"),
    [(None, "node 0 has no working route"), (4, "node 0 pays 3 instead of 2 for its route")],
)
def test_the_final_check_notices_a_missing_or_dear_route(hop, problem):
    simulation = run(ring(5), DEFAULT, 60)
    assert wrong_route(simulation, networkx_costs, least=True) is None
    simulation.network.install(0, {node_address(2): hop})
    assert wrong_route(simulation, networkx_costs, least=True) == f"{problem} to 10.0.0.3"


def test_a_node_that_keeps_a_wrong_mac_address_fails_its_schedule(monkeypatch):
    scenario = Scenario(ring(5), duration=30, faults=[NewMac(20, 1)])
    assert not check_schedule(scenario, PROFILES["classic"])
    learn, first = Stations.learn, {}
    monkeypatch.setattr(
        Stations,
        "learn",
        lambda s, hop, mac, *more: learn(s, hop, first.setdefault(hop, mac), *more),
    )
    assert "wrong MAC address" in check_schedule(scenario, PROFILES["classic"])


def test_a_router_that_never_settles_fails_its_schedule():
    crippled = replace(PROFILES["default"], max_destinations=2)
    assert "no working route" in check_schedule(make_schedule(0), crippled)


def test_a_replay_is_exact(capfd):
    outputs = []
    for _ in range(2):
        assert campaign.main(["--replay", "3", "--trace", "10.0.0.1", "--jobs", "1"]) == 0
        lines = capfd.readouterr().out.splitlines()
        outputs.append([line for line in lines if "CPU" not in line])
    assert outputs[0] == outputs[1]
    assert any("ROUTES 10.0.0.1" in line for line in outputs[0])
    assert outputs[0][-1] == "2 passed, 0 failed"
