"""The default profile: links, repair and quietness."""

import itertools
import string

import pytest

from dsdvd.protocol.events import NeighborChanged
from dsdvd.protocol.messages import Answer, CatchUp, Hello, Probe, Request, Update
from dsdvd.protocol.settings import PROFILES
from tests.protocol.mesh import RADIO, Mesh, address, hop

RING = "AB BC CD DE EF FG GH HA"


def settled(links, **options):
    mesh = Mesh(links, **options)
    mesh.run(60)
    assert mesh.routed()
    return mesh


def probe(mesh, name, neighbor):
    """A flow begins."""
    for _ in range(2):
        mesh.routers[name].link_used(hop(neighbor), mesh.now)
    mesh.step(name)


def downs(mesh):
    return [e for _, e in mesh.events if isinstance(e, NeighborChanged) and not e.up]


def test_a_line_of_twenty_routes_within_two_seconds():
    names = string.ascii_uppercase[:20]
    mesh = Mesh(" ".join(map("".join, itertools.pairwise(names))))
    mesh.run(2)
    assert mesh.routed()
    assert mesh.route("A", "T").hops == 19


def test_a_one_way_link_is_never_used():
    mesh = Mesh("AB BC")
    mesh.link("A", "C", loss=0, back=1)
    mesh.run(120)
    assert (mesh.path("A", "C"), mesh.path("C", "A")) == ("ABC", "CBA")
    states = {view.hop: view.state for view in mesh.routers["C"].view.neighbors(mesh.now)}
    assert states == {hop("A"): "one-way", hop("B"): "up"}


def test_a_link_that_turns_one_way_goes_down_at_both_ends():
    mesh = settled("AB BC CA")
    mesh.link("A", "C", loss=0, back=1)
    mesh.run(10)
    assert (mesh.path("A", "C"), mesh.path("C", "A")) == ("ABC", "CBA")


@pytest.mark.parametrize(("metric", "path"), [("loss", "ABC"), ("hops", "AC")])
def test_a_lossy_shortcut_is_avoided_unless_only_hops_count(metric, path):
    mesh = Mesh("AB BC", metric=metric)
    mesh.link("A", "C", loss=0.6)
    mesh.run(60)
    assert mesh.path("A", "C") == path
    assert mesh.route("A", "B").cost == 1


def test_a_very_lossy_link_stays_up_and_in_sync():
    mesh = Mesh("BC")
    mesh.link("A", "B", loss=0.8)
    mesh.start("A")
    mesh.run(90)
    assert mesh.routed()
    assert not mesh.run(200, until=lambda: not mesh.routed())


def test_a_safe_alternative_takes_over_without_a_request():
    mesh = settled("AB AC BD CD")
    old = mesh.path("A", "D")[1]
    mesh.cut("A", old)
    probe(mesh, "A", old)
    assert mesh.run(0.6, until=lambda: mesh.kernel["A"][address("D")] != hop(old))
    assert mesh.path("A", "D")[-1] == "D"
    asked = [request.destination for request in mesh.messages(Request, "A", since=60)]
    assert address("D") not in asked


def test_without_a_safe_alternative_a_fresh_number_repairs_the_route():
    mesh = settled(RING)
    before = mesh.route("A", "D").sequence
    mesh.cut("B", "C")
    probe(mesh, "B", "C")
    assert mesh.run(0.7, until=lambda: mesh.path("A", "D") == "AHGFED")
    assert (before + 1, 0) in mesh.advertised("B", "D", since=60)
    assert mesh.route("A", "D").sequence == before + 2


def test_a_lost_request_is_retried():
    mesh = settled(RING)
    mesh.cut("B", "C")
    probe(mesh, "B", "C")
    mesh.drop = lambda _, __, packet: any(isinstance(m, Request) for m in packet.messages)
    assert not mesh.run(1, until=lambda: mesh.path("A", "D")[-1] == "D")
    mesh.drop = lambda *_: False
    assert mesh.run(1, until=lambda: mesh.path("A", "D")[-1] == "D")


def test_a_retraction_from_another_neighbour_leaves_a_working_route_alone():
    mesh = settled("AB AC BD CD")
    used = mesh.path("A", "D")[1]
    other = "B" if used == "C" else "C"
    mesh.cut(other, "D")
    probe(mesh, other, "D")
    assert not mesh.run(20, until=lambda: mesh.path("A", "D") != f"A{used}D")
    assert any(number & 1 for number, _ in mesh.advertised(other, "D", since=60))


def test_a_false_alarm_is_undone_at_once_and_makes_probing_more_patient():
    mesh = settled("AB BC")
    mesh.cut("A", "B")
    probe(mesh, "A", "B")
    mesh.run(0.7)
    assert mesh.kernel["A"] == {}
    mesh.routers["A"].probe_answered(hop("B"), mesh.now)
    mesh.step("A")
    assert mesh.kernel["A"][address("C")] == hop("B")
    probe(mesh, "A", "B")
    assert not mesh.run(0.7 + 0.2, until=lambda: not mesh.kernel["A"])


def test_a_congested_neighbour_is_given_longer():
    mesh = settled("AB")
    mesh.cut("A", "B")
    probe(mesh, "A", "B")
    for _ in range(10):
        mesh.run(0.2)
        mesh.routers["A"].neighbor_seen(hop("B"), mesh.now)
    assert not downs(mesh)
    assert mesh.run(1, until=lambda: downs(mesh))


def test_an_idle_link_that_dies_is_noticed_through_its_hellos():
    mesh = settled(RING)
    mesh.cut("B", "C")
    assert mesh.run(10, until=mesh.routed)


def test_the_shortest_path_returns_when_a_link_does():
    mesh = settled(RING)
    mesh.cut("B", "C")
    mesh.run(20)
    mesh.link("B", "C")
    mesh.run(40)
    assert mesh.path("A", "D") == "ABCD"
    assert mesh.route("A", "D").cost == 3
    assert not mesh.run(400, until=lambda: mesh.path("A", "D") != "ABCD")


def test_urgent_news_that_is_missed_altogether_is_fetched_by_unicast():
    mesh = settled("AB BC")
    mesh.drop = lambda sender, receiver, packet: receiver == "A"
    mesh.link("C", "D")
    mesh.start("D")
    assert mesh.run(2, until=lambda: address("D") in mesh.kernel["B"])
    mesh.run(0.5)
    mesh.drop = lambda *_: False
    assert mesh.run(7.5, until=lambda: address("D") in mesh.kernel["A"])
    assert mesh.messages(CatchUp, "A", since=60)[0].after > 0


def test_an_idle_mesh_sends_only_hellos_and_one_dump_a_minute():
    mesh = settled(RING)
    mesh.run(40)
    mesh.sent.clear()
    routes = {name: dict(table) for name, table in mesh.kernel.items()}
    mesh.run(570)
    assert mesh.kernel == routes
    assert {to for _, _, to, _ in mesh.sent} == {None}
    assert len(mesh.messages(Update, "A")) in (9, 10)


def test_an_interface_cost_steers_routes():
    mesh = settled("AB AC BD CD")
    used = mesh.path("A", "D")[1]
    mesh.routers[used].set_interface(RADIO, address(used), mesh.now, cost=3)
    mesh.step(used)
    mesh.run(1)
    assert used not in mesh.path("A", "D")
    assert mesh.route(used, "D").cost == 3


def test_a_route_is_explained_by_its_candidates():
    mesh = settled("AB BC CA CD")
    (explanation,) = mesh.routers["A"].view.explain(address("D"), mesh.now)
    seen = [(c.next_hop, c.cost, c.chosen, c.safe) for c in explanation.candidates]
    assert seen == [(hop("C"), 2, True, True), (hop("B"), 3, False, False)]
    assert mesh.routers["A"].view.explain(address("Z"), mesh.now) == []


def test_nothing_new_is_advertised_while_kernel_writes_are_outstanding():
    mesh = settled("AB")
    router = mesh.routers["A"]
    router.set_local([address("A"), address("Z")], [], mesh.now)
    held = router.take_packets(mesh.now + 8, updates=False)
    assert [type(m).__name__ for out in held for m in out.packet.messages] == ["Hello"]
    (released,) = router.take_packets(mesh.now + 8)
    assert address("Z") in [r.destination for r in released.packet.messages[0].records]


def test_a_route_that_the_kernel_refuses_is_not_advertised():
    mesh = settled("AB BC")
    for refused, path in [(True, "A?"), (False, "ABC")]:
        mesh.routers["B"].set_refused(address("C"), refused, mesh.now)
        mesh.run(0.1)
        assert mesh.path("A", "C") == path


def test_a_neighbour_that_restarts_deaf_is_given_up():
    mesh = settled("AB")
    mesh.link("A", "B", loss=1, back=0)
    mesh.start("B")
    assert mesh.run(60, until=lambda: not mesh.routers["A"].is_up(hop("B")))


def test_a_process_that_always_wakes_late_still_notices_a_dead_link():
    mesh = settled("AB")
    mesh.cut("A", "B")
    probe(mesh, "A", "B")
    while mesh.routers["A"].is_up(hop("B")):
        mesh.now = mesh.nodes["A"].next_deadline() + 0.06
        mesh.step("A")
    assert mesh.now < 61.5


def test_a_reload_shortens_the_hello_interval_of_a_lone_node_at_once():
    mesh = Mesh(hello_interval=600, hold_time=1800)
    router = mesh.start("A")
    mesh.run(2000)
    router.reconfigure(PROFILES["default"], lambda destination: True, mesh.now)
    mesh.run(20)
    assert len(mesh.messages(Hello, "A", since=2000)) >= 3


def kernel_probes(mesh, name):
    """From now on, as in the daemon. No kernel answers them here."""
    mesh.nodes[name].set_interface(
        RADIO, mesh.source(name), mesh.now, budget=mesh.budgets[name], kernel_probes=True
    )


def test_a_daemon_answers_for_a_kernel_whose_answers_are_stuck_in_a_queue():
    mesh = settled("AB")
    kernel_probes(mesh, "A")
    probe(mesh, "A", "B")
    assert not mesh.run(2, until=lambda: downs(mesh))


def test_a_neighbour_that_is_still_heard_is_probed_again():
    mesh = settled("AB")
    mesh.cut("A", "B")
    probe(mesh, "A", "B")
    for _ in range(5):
        mesh.run(0.2)
        mesh.routers["A"].neighbor_seen(hop("B"), mesh.now)
    mesh.drop = lambda sender, receiver, packet: (
        not any(isinstance(message, Probe | Answer) for message in packet.messages)
    )
    mesh.link("A", "B")
    assert not mesh.run(2, until=lambda: downs(mesh))


def test_a_check_allows_for_a_load_that_begins_during_it():
    seconds = []
    for size in (0, 100_000):
        mesh = settled("AB")
        mesh.cut("A", "B")
        probe(mesh, "A", "B")
        began = mesh.now
        mesh.run(0.05)
        mesh.budgets["A"].note_data(0, size, mesh.now)
        assert mesh.run(1, until=lambda mesh=mesh: downs(mesh))
        seconds.append(mesh.now - began)
    assert seconds[1] > seconds[0] + 0.15
