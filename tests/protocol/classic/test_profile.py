"""DSDV as published."""

import pytest

from dsdvd.protocol.messages import Hello, Request, Update
from dsdvd.protocol.settings import PROFILES
from tests.protocol.mesh import Mesh, address, hop, record


def classic(links="", **options):
    return Mesh(links, "classic", **options)


def lone_node(**options):
    mesh = classic(**options)
    mesh.start("A")
    mesh.run(1)
    return mesh


def test_a_break_spreads_as_an_odd_number_that_stale_news_cannot_undo():
    mesh = classic("AB BC CD", sequence=96)
    assert mesh.run(40, until=lambda: mesh.routed() and mesh.route("A", "D").sequence == 100)
    mesh.cut("C", "D")
    del mesh.routers["D"]
    mesh.drop = lambda sender, receiver, packet: receiver == "B" and sender == "C"
    assert mesh.run(46, until=lambda: mesh.route("C", "D").state == "broken")
    assert mesh.route("C", "D").sequence == 101

    mesh.tell("C", "B", record("D", 100, hops=2))
    assert (mesh.route("C", "D").state, mesh.route("C", "D").sequence) == ("broken", 101)

    mesh.drop = lambda *_: False
    mesh.run(16)
    for name in "AB":
        assert (mesh.route(name, "D").hops, mesh.route(name, "D").sequence) == (None, 101)

    mesh.link("C", "D")
    mesh.start("D", sequence=102)
    mesh.run(1)
    routes = [mesh.route(name, "D") for name in "CBA"]
    assert [(r.hops, r.sequence) for r in routes] == [(1, 102), (2, 102), (3, 102)]


def test_a_new_node_is_known_everywhere_before_any_periodic_update():
    mesh = classic("AB BC")
    mesh.run(20)
    before = [mesh.routers[name].view.sequence for name in "ABC"]
    mesh.link("C", "D")
    mesh.start("D")
    mesh.run(0.2)
    assert [mesh.routers[name].view.sequence for name in "ABC"] == before
    routes = [mesh.route(name, "D") for name in "CBA"]
    assert [(r.hops, r.next_hop) for r in routes] == [(1, hop("D")), (2, hop("C")), (3, hop("B"))]


def test_a_worse_metric_is_used_but_not_advertised_while_it_settles():
    mesh = lone_node()
    mesh.tell("A", "B", record("D", 100, hops=2))
    mesh.run(11)  # So that a periodic dump falls inside the settling time.
    mesh.tell("A", "C", record("D", 102, hops=4))
    assert (mesh.route("A", "D").hops, mesh.route("A", "D").state) == (5, "settling")
    assert mesh.kernel["A"][address("D")] == hop("C")
    mesh.run(4)
    mesh.tell("A", "B", record("D", 102, hops=2))
    assert mesh.kernel["A"][address("D")] == hop("B")
    mesh.run(20)
    assert set(mesh.advertised("A", "D")) == {(100, 3), (102, 3)}


def test_a_changed_metric_is_advertised_once_it_has_settled():
    mesh = lone_node(weighted_settling=False)
    mesh.tell("A", "B", record("D", 100, hops=2))
    mesh.run(1)
    mesh.tell("A", "C", record("D", 102, hops=4))
    assert mesh.run(6, until=lambda: (102, 5) in mesh.advertised("A", "D"))
    assert mesh.now == pytest.approx(7, abs=0.02)


def test_settling_time_is_a_weighted_average_of_the_best_routes_lag():
    mesh = lone_node()
    mesh.tell("A", "C", record("D", 100, hops=4))
    mesh.run(1)
    mesh.tell("A", "B", record("D", 100, hops=2))
    mesh.tell("A", "C", record("D", 102, hops=4))
    assert mesh.route("A", "D").settling_time == pytest.approx(0.875 * 5 + 0.125 * 1)


def test_own_number_rises_by_two_each_jittered_period_and_wraps():
    mesh = classic("AB", sequence=2**32 - 4)
    mesh.run(50)
    numbers = list(dict.fromkeys(number for number, _ in mesh.advertised("A", "A")))
    assert numbers == [2**32 - 4, 2**32 - 2, 0, 2]
    assert mesh.route("B", "A").sequence == 2
    assert not mesh.messages(Hello | Request)


def test_triggered_updates_carry_only_what_changed():
    mesh = lone_node()
    mesh.tell("A", "B", record("B", 2), record("C", 2, hops=1))
    mesh.run(1)
    mesh.tell("A", "B", record("B", 2), record("C", 2, hops=1), record("D", 2, hops=2))
    mesh.run(1)
    assert [r.destination for r in mesh.messages(Update)[-1].records] == [address("D")]


def test_aggregation_joins_changes_into_one_update():
    mesh = lone_node(aggregation=True)
    for name in "BCD":
        mesh.tell("A", name, record(name, 2))
        mesh.run(0.3)
    mesh.run(1)
    assert [len(update.records) for update in mesh.messages(Update, since=1)] == [3]


def test_an_unrefreshed_route_breaks_and_is_later_forgotten():
    mesh = lone_node()
    mesh.tell("A", "B", record("D", 100, hops=1))
    for _ in range(4):
        mesh.run(11)
        mesh.tell("A", "B", record("B", 2))
    assert mesh.route("A", "D").state == "active"
    mesh.run(2)
    assert address("D") not in mesh.kernel["A"]
    mesh.run(136)
    assert mesh.route("A", "D") is None


def test_a_clean_stop_takes_down_only_routes_through_that_node():
    mesh = classic("AB BC CD")
    assert mesh.run(20, until=mesh.routed)
    mesh.routers["C"].shut_down(mesh.now)
    mesh.step("C")
    mesh.run(0.1)
    assert mesh.kernel["C"] == {}
    assert list(mesh.kernel["A"]) == [address("B")]


def test_the_two_profiles_route_together():
    mesh = Mesh("AB BC CD DE")
    mesh.run(30)
    for name in "CD":
        mesh.start(name, settings=PROFILES["classic"], sequence=1000)
    assert mesh.run(40, until=mesh.routed)
    mesh.run(40)
    assert not mesh.run(300, until=lambda: not mesh.routed())
