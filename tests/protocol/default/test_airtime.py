"""The airtime budget, and what the default profile spends it on."""

import itertools
import string

import pytest

from dsdvd.protocol.airtime import MAX_SHARE, MIN_SHARE, WINDOW, Budget, Priority
from dsdvd.protocol.events import NeighborChanged
from dsdvd.protocol.messages import Answer, CatchUp, Hello, Nack, Packet, Probe, Request, Update
from dsdvd.protocol.settings import PROFILES
from tests.protocol.mesh import CODEC, RADIO, Mesh, address, hop


def room(size):
    return Mesh(" ".join(map("".join, itertools.combinations(string.ascii_letters[:size], 2))))


def airtime(mesh, name, since):
    sizes = [CODEC.measure(p) for at, sender, _, p in mesh.sent if sender == name and at >= since]
    return sum(192e-6 + 8e-6 * (size + 36) for size in sizes)


@pytest.mark.parametrize(
    ("neighbors", "busy", "share"),
    [(0, False, 0.05), (9, False, 0.03), (9, True, 0.015), (59, False, 0.005), (255, True, 0.0025)],
)
def test_the_share_shrinks_with_neighbours_and_load(neighbors, busy, share):
    budget = Budget()
    budget.set_neighbors(4, neighbors)
    budget.set_neighbors(6, neighbors // 2)
    budget.note_data(100 * busy, 150_000 * busy, 0.0)
    assert budget.share(0.5) == pytest.approx(share)
    assert MIN_SHARE <= budget.share(5.0) <= MAX_SHARE
    assert not budget.load.is_busy(5.0)


def test_each_priority_leaves_a_reserve_for_those_above():
    budget = Budget()
    for priority in reversed(Priority):
        assert budget.allows(priority, 0.0)
        while budget.spend(priority, 100, 0.0):
            pass
    assert sum(budget.spent.values()) / 1e6 == pytest.approx(MAX_SHARE * WINDOW, abs=0.002)
    assert budget.exhausted_at == 0.0


def test_what_relays_repeat_keeps_to_the_share_and_leaves_routing_its_reserve():
    budget = Budget()
    for tick in range(10_000):
        now = tick / 100
        while budget.spend(Priority.SPARE, 100, now, 1):
            budget.charge_relays(100, now, 2)
        assert budget.allows(Priority.WATCH, now)
    assert budget.spent[Priority.SPARE] / 1e6 == pytest.approx(MAX_SHARE * (100 + WINDOW), abs=0.01)


def test_nothing_that_a_neighbour_asks_for_takes_more_than_the_budget():
    mesh = Mesh("AB")
    mesh.start("A", own=[address("Z") + n for n in range(500)])
    mesh.run(60)
    router, instance = mesh.routers["A"], mesh.routers["B"].instance
    for step in range(6000):
        asks = [Probe(step), CatchUp(0), Nack(address("A"), 0), Request(address("A"), 2 * step, 9)]
        router.receive(RADIO, address("B"), Packet(instance, 0, False, asks), mesh.now)
        mesh.step("A")
        mesh.run(0.01)
    assert MAX_SHARE * 30 < airtime(mesh, "A", 60) < MAX_SHARE * (60 + WINDOW) + 0.02
    assert mesh.routed()


def test_a_neighbour_at_the_edge_of_range_gets_no_unicast():
    mesh = Mesh("AB BC")
    mesh.run(60)
    mesh.link("A", "C", loss=0.8)
    mesh.run(600)
    assert mesh.routers["A"].has_neighbor(hop("C"))
    assert not [at for at, name, to, _ in mesh.sent if (name, to) == ("A", address("C"))]
    assert mesh.path("A", "C") == "ABC"


def test_a_newcomer_to_a_room_costs_each_node_a_few_frames():
    mesh = room(12)
    del mesh.routers["a"]
    mesh.run(100)
    mesh.start("a")
    assert mesh.run(5, until=mesh.routed)
    mesh.run(30)
    assert max(airtime(mesh, name, 100) for name in mesh.routers if name != "a") < 0.06


def test_one_broadcast_repairs_everyone_who_missed_a_lazy_update():
    mesh = room(6)
    mesh.run(100)
    mesh.drop = lambda sender, *_: sender == "a"
    instance = mesh.routers["a"].instance

    def in_sync():
        return [mesh.routers[name].has_table_of(hop("a"), instance) for name in "bcdef"]

    mesh.routers["a"].set_interface(RADIO, address("a"), mesh.now, cost=1.5)
    assert mesh.run(1, until=lambda: mesh.messages(Update, "a", since=100))
    mesh.run(0.01)
    mesh.drop = lambda *_: False
    assert mesh.run(2, until=lambda: not any(in_sync()))
    assert mesh.run(15, until=lambda: all(in_sync()))
    assert mesh.messages(Nack, since=100)
    assert not mesh.messages(CatchUp, since=100)


def test_a_link_that_passes_hellos_but_no_unicast_is_given_up_and_tried_ever_less():
    mesh = Mesh("AB BC CA")
    mesh.drop = lambda *ends: {*ends[:2]} == {"A", "C"} and not ends[2].counted
    mesh.run(30)
    for _ in range(2):
        mesh.routers["A"].link_used(hop("C"), mesh.now)
    mesh.step("A")
    mesh.run(90)
    assert (mesh.path("A", "C"), mesh.path("C", "A")) == ("ABC", "CBA")
    mesh.run(900)
    assert len(mesh.messages(Probe, "A", since=120)) < 10
    mesh.drop = lambda *_: False
    assert mesh.run(400, until=lambda: mesh.path("A", "C") == "AC")


def test_an_empty_budget_delays_a_check_and_does_not_fail_it():
    mesh = Mesh("AB")
    mesh.run(60)
    mesh.cut("A", "B")
    router = mesh.routers["A"]
    for _ in range(2):
        router.link_used(hop("B"), mesh.now)
    mesh.step("A")
    mesh.budgets["A"].charge(Priority.NEWS, 75_000, mesh.now)
    mesh.run(1.5)
    mesh.link("A", "B")
    mesh.run(10)
    assert not [e for _, e in mesh.events if isinstance(e, NeighborChanged) and not e.up]


@pytest.mark.parametrize("busy", [False, True])
def test_a_low_budget_slows_the_probes_of_a_flow_and_stops_them_only_under_load(busy):
    mesh = Mesh("AB")
    mesh.run(60)
    router = mesh.routers["A"]
    budget = mesh.budgets["A"]
    if busy:
        budget.load.note_busy(100)
    while budget.allows(Priority.WATCH, mesh.now + 1.5):
        budget.charge(Priority.NEWS, 10, mesh.now)
    for _ in range(11):
        router.link_used(hop("B"), mesh.now)
        mesh.step("A")
        mesh.run(0.1)
    assert len(mesh.messages(Probe, "A", since=60)) == (0 if busy else 2)


@pytest.mark.parametrize(
    ("busy", "round_trip", "within"),
    [(False, 0.003, (0.19, 0.25)), (True, 0.003, (0.35, 0.45)), (True, 0.08, (0.59, 0.7))],
)
def test_load_and_slow_answers_lengthen_a_check(busy, round_trip, within):
    mesh = Mesh("AB")
    mesh.run(60)
    mesh.cut("A", "B")
    router = mesh.routers["A"]
    mesh.budgets["A"].load.note_busy(100 * busy)
    answer = Answer(round(1000 * (mesh.now - round_trip)), 0)
    router.receive(RADIO, address("B"), Packet(mesh.routers["B"].instance, 0, False, [answer]), 60)
    for _ in range(2):
        router.link_used(hop("B"), mesh.now)
    mesh.step("A")
    assert mesh.run(2, until=lambda: not router.is_up(hop("B")))
    assert within[0] < mesh.now - 60 < within[1]


def test_a_neighbours_load_counts_until_its_next_hello_is_due():
    mesh = Mesh("AB")
    mesh.run(60)
    a, b = (mesh.budgets[name].load for name in "AB")
    b.is_loaded = lambda now: True
    assert mesh.run(8, until=lambda: a.is_busy(mesh.now))
    assert a.is_busy(mesh.now + 6.9) and not a.is_busy(mesh.now + 7.1)


def test_hellos_slow_down_when_nothing_changes_and_speed_up_when_a_link_goes():
    mesh = Mesh("AB BC CA")
    mesh.run(120)
    assert {hello.interval for hello in mesh.messages(Hello, "A", since=80)} == {7.0}
    mesh.cut("A", "B")
    mesh.run(15)
    assert [hello.interval for hello in mesh.messages(Hello, "A", since=120)].count(1.0) >= 4
    mesh.run(45)
    assert mesh.messages(Hello, "A")[-1].interval == 7.0


@pytest.mark.parametrize(("loss", "path"), [(0.0, "AC"), (0.15, "ABC")])
def test_two_fast_hops_beat_one_slow_one(loss, path):
    mesh = Mesh("AB BC")
    mesh.link("A", "C", loss=loss)
    mesh.run(90)
    assert mesh.path("A", "C") == path


def test_a_short_hello_interval_leaves_airtime_for_updates():
    mesh = Mesh(" ".join(f"A{leaf}" for leaf in "BCDEFGHIJKLM"), hello_interval=0.05)
    mesh.run(30)
    mesh.routers["B"].set_local([address("B"), address("Z")], [], mesh.now)
    assert mesh.run(1, until=lambda: address("Z") in mesh.kernel["C"])


def test_a_classic_neighbour_is_not_failed_for_ignoring_probes():
    mesh = Mesh("AB")
    mesh.link("B", "C")
    mesh.start("C", settings=PROFILES["classic"])
    mesh.run(60)
    for _ in range(2):
        mesh.routers["B"].link_used(hop("C"), mesh.now)
    assert not mesh.run(30, until=lambda: not mesh.routed())


def test_neighbours_that_have_gone_leave_their_share_to_the_rest():
    leaves = "BCDEFGHIJ"
    mesh = Mesh(" ".join(f"A{leaf}" for leaf in leaves))
    mesh.run(60)
    budget = mesh.budgets["A"]
    assert budget.share(mesh.now) == pytest.approx(0.03)
    for leaf in leaves[1:]:
        mesh.cut("A", leaf)
    mesh.run(25)
    assert budget.share(mesh.now) == pytest.approx(0.05)


def test_a_new_link_is_as_poor_as_its_far_end_says():
    mesh = Mesh("AB BC")
    mesh.run(60)
    hello = Hello(7.0, 0, [(address("A"), 5)])
    mesh.routers["A"].receive(RADIO, address("C"), Packet(1, 1, True, [hello]), mesh.now)
    link = next(n for n in mesh.routers["A"].view.neighbors(mesh.now) if n.hop == hop("C"))
    assert link.state == "up"
    assert link.cost > 500


def test_many_catch_ups_in_one_datagram_draw_one_batch():
    mesh = Mesh("AB")
    mesh.start("A", own=[address("Z") + n for n in range(2000)])
    mesh.run(100)
    asks = Packet(mesh.routers["B"].instance, 0, False, [CatchUp(0)] * 64)
    mesh.routers["A"].receive(RADIO, address("B"), asks, mesh.now)
    mesh.step("A")
    assert 0 < airtime(mesh, "A", 100) < MAX_SHARE * WINDOW


def test_an_answer_counts_however_long_the_budget_held_up_its_check():
    mesh = Mesh("AB")
    router = mesh.routers["A"]
    router.set_interface(RADIO, address("A"), mesh.now, kernel_probes=True)
    mesh.run(60)
    for _ in range(2):
        router.link_used(hop("B"), mesh.now)
    assert mesh.step("A").probes
    mesh.cut("A", "B")  # So that only the check decides.
    mesh.budgets["A"].charge(Priority.NEWS, 135_000, mesh.now)
    spent = mesh.budgets["A"].spent
    before = spent.total()
    while spent.total() == before:  # Until the second probe.
        mesh.run(0.01)
        router.link_used(hop("B"), mesh.now)
    assert mesh.now > 70
    router.probe_answered(hop("B"), mesh.now)
    assert not mesh.run(3, until=lambda: not router.is_up(hop("B")))
