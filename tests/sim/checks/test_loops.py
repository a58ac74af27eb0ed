"""The checker must be able to fail: it is shown real loops and planted ones."""

from types import SimpleNamespace

import pytest

from dsdvd.protocol.addresses import parse_prefix
from dsdvd.protocol.classic import table as classic
from dsdvd.protocol.core import forwarding, selection
from dsdvd.protocol.default.anycast import KeptOrigin
from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.algorithms.distance_vector import DistanceVectorNode
from dsdvd.sim.checks.loops import LoopChecker
from dsdvd.sim.experiments.schedules import check_schedule, make_schedule
from dsdvd.sim.world.clock import Clock
from dsdvd.sim.world.forwarding import REJECT, Tables
from dsdvd.sim.world.scenario import Announce, Cut, Withdraw, node_address
from dsdvd.topology.generate import line
from tests.sim.runs import DEFAULT, row, run

WIDE, NARROW = parse_prefix("172.16.0.0/16"), parse_prefix("172.16.1.0/24")


class Bench:
    def __init__(self):
        self.tables, self.clock, self.heard = Tables(5), Clock(), set()
        self.outdated = set()
        witnesses = [
            SimpleNamespace(
                has_heard=lambda hop, _, node=node: (node, hop) in self.heard,
                relies_on_earlier_run=lambda hop, _, node=node: (node, hop) in self.outdated,
            )
            for node in range(5)
        ]
        self.checker = LoopChecker(self.tables, self.clock, witnesses)

    def route(self, node, prefix, hop):
        self.checker.check(node, self.tables.write(node, {prefix: hop}))


def test_a_loop_is_counted_once_from_forming_to_ending():
    bench, target = Bench(), node_address(4)
    for node, hop in [(2, 3), (3, 1), (1, 2), (0, 1)]:
        bench.route(node, target, hop)
    bench.clock.run_until(2)
    bench.route(3, target, 4)
    [loop] = bench.checker.loops
    assert (loop.nodes, loop.formed_at, loop.ended_at) == ((1, 2, 3), 0, 2)
    assert not bench.checker.open


@pytest.mark.parametrize(("after_loss", "loops"), [(None, 1), (REJECT, 0)])
def test_a_lost_prefix_falls_to_a_shorter_one_unless_held(after_loss, loops):
    bench = Bench()
    bench.tables.offer(0, WIDE)
    bench.tables.offer(3, NARROW)
    for node, prefix, hop in [(1, WIDE, 0), (2, WIDE, 1), (2, NARROW, 3), (1, NARROW, 2)]:
        bench.route(node, prefix, hop)
    bench.route(2, NARROW, after_loss)
    assert [loop.prefixes for loop in bench.checker.loops] == [(NARROW, WIDE)] * loops


@pytest.mark.parametrize("origins", [[0], [0, 3]])
def test_only_several_origins_excuse_a_loop_and_only_until_routes_are_exchanged(origins):
    bench = Bench()
    for origin in origins:
        bench.tables.offer(origin, WIDE)
    bench.route(1, WIDE, 2)
    bench.route(2, WIDE, 1)
    bench.heard.add((1, 2))
    bench.checker.review()
    assert len(bench.checker.loops) == (len(origins) == 1)
    bench.heard.add((2, 1))
    bench.checker.review()
    assert len(bench.checker.loops) == 1


def test_a_restart_excuses_only_the_turn_to_a_shorter_prefix():
    bench = Bench()
    bench.tables.offer(0, WIDE)
    bench.tables.offer(3, NARROW)
    bench.outdated |= {(1, 2), (2, 1)}
    bench.route(1, NARROW, 2)
    bench.route(2, WIDE, 1)
    assert (len(bench.checker.seen), len(bench.checker.loops)) == (1, 0)
    bench.outdated.remove((1, 2))
    bench.checker.review()
    assert len(bench.checker.loops) == 1
    bench.outdated.add((1, 2))
    bench.route(2, NARROW, 1)
    assert len(bench.checker.loops) == 2


def test_catches_plain_distance_vector_counting_to_infinity():
    simulation = run(line(3), DistanceVectorNode, 60, faults=[Cut(10, 0, 1)])
    [loop] = simulation.checker.loops
    assert (loop.target, loop.nodes, loop.ended_at) == (node_address(0), (1, 2), None)
    assert row(simulation, 1, 0).cost > 100


@pytest.mark.parametrize("profile", PROFILES)
def test_catches_dsdv_without_its_sequence_check(profile, monkeypatch):
    monkeypatch.setattr(selection, "is_feasible", lambda *_: True)
    monkeypatch.setattr(classic, "supersedes", lambda entry, _, cost: cost < entry.route.cost)
    monkeypatch.setattr(selection, "passes_guard", lambda *_: True)
    scenarios = (make_schedule(seed) for seed in range(100))
    calm = (s for s in scenarios if not any(isinstance(f, Announce) for f in s.faults))
    assert any("loop for" in (check_schedule(s, PROFILES[profile]) or "") for s in calm)


@pytest.mark.parametrize("hold", [True, False])
def test_catches_dsdv_without_its_hold(hold, monkeypatch):
    if not hold:
        monkeypatch.setattr(forwarding, "UNREACHABLE", None)
    faults = [Announce(0, 0, WIDE), Announce(0, 3, NARROW), Withdraw(20, 3, NARROW)]
    loops = run(line(4), DEFAULT, 30, faults=faults).checker.loops
    assert bool(loops) != hold


def test_catches_dsdv_that_prefers_the_farther_origin(monkeypatch):
    def farthest(self, prefix, entries, adopted, now):
        usable = [entry for entry in entries if entry.reachable]
        return max(usable, key=lambda entry: (entry.local, entry.route.cost), default=None)

    monkeypatch.setattr(KeptOrigin, "choose", farthest)
    simulation = run(line(4), DEFAULT, 30, faults=[Announce(0, 0, WIDE), Announce(0, 3, WIDE)])
    assert [(loop.target, loop.nodes) for loop in simulation.checker.loops] == [(WIDE, (1, 2))]
