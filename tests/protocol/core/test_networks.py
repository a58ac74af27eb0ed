"""Offered networks and filters."""

from dsdvd.protocol.addresses import parse_prefix
from dsdvd.protocol.events import UNREACHABLE
from tests.protocol.mesh import Mesh, address, hop

LAN = parse_prefix("192.168.1.0/24")
DEFAULT = parse_prefix("0.0.0.0/0")


def offer(mesh, name, *prefixes):
    mesh.routers[name].set_local([address(name)], prefixes, mesh.now)
    mesh.step(name)


def test_each_node_uses_the_nearest_origin_and_fails_over():
    mesh = Mesh("AB BC CD DE EF")
    offer(mesh, "A", LAN)
    offer(mesh, "F", LAN)
    mesh.run(5)
    via = [mesh.kernel[name].get(LAN) for name in "ABCDEF"]
    assert via == [None, hop("A"), hop("B"), hop("E"), hop("F"), None]
    offer(mesh, "A")
    mesh.run(0.1)
    assert [mesh.kernel[name][LAN] for name in "ABC"] == [hop("B"), hop("C"), hop("D")]


def test_equal_origins_do_not_flap():
    mesh = Mesh("AB BC")
    offer(mesh, "A", LAN)
    offer(mesh, "C", LAN)
    mesh.run(5)
    chosen = mesh.kernel["B"][LAN]
    assert not mesh.run(300, until=lambda: mesh.kernel["B"][LAN] != chosen)


def test_a_withdrawn_prefix_is_held_until_neighbours_know_then_falls_to_the_shorter():
    mesh = Mesh("AB BC CD")
    offer(mesh, "A", DEFAULT)
    offer(mesh, "D", LAN)
    mesh.run(70)
    mesh.drop = lambda sender, receiver, packet: (sender, receiver) == ("C", "B")
    offer(mesh, "D")
    mesh.run(2)
    assert (mesh.kernel["B"][LAN], mesh.kernel["C"][LAN]) == (hop("C"), UNREACHABLE)
    mesh.drop = lambda *_: False
    mesh.run(1)
    assert not any(LAN in table for table in mesh.kernel.values())


def test_a_prefix_with_no_shorter_route_is_removed_outright_and_can_return():
    mesh = Mesh("AB BC")
    offer(mesh, "C", LAN)
    mesh.run(5)
    offer(mesh, "C")
    assert mesh.run(0.1, until=lambda: mesh.kernel["A"].get(LAN) != hop("B"))
    assert LAN not in mesh.kernel["A"]
    offer(mesh, "C", LAN)
    assert mesh.run(0.1, until=lambda: mesh.kernel["A"].get(LAN) == hop("B"))


def test_a_newly_filtered_destination_is_retracted_and_returns_with_the_filter():
    mesh = Mesh("AB BC")
    mesh.run(5)
    router = mesh.routers["B"]
    router.reconfigure(router.settings, lambda wanted: wanted != address("C"), mesh.now)
    mesh.step("B")
    mesh.run(0.1)
    assert address("C") not in mesh.kernel["A"] | mesh.kernel["B"]
    assert not mesh.run(200, until=lambda: address("C") in mesh.kernel["B"])
    router.reconfigure(router.settings, lambda wanted: True, mesh.now)
    mesh.step("B")
    assert mesh.run(0.5, until=mesh.routed)


def test_a_network_survives_a_warm_restart_of_its_origin_and_of_a_relay():
    mesh = Mesh("AB BC CD")
    offer(mesh, "D", LAN)
    mesh.run(200)
    for name, offers in [("B", []), ("D", [LAN])]:
        mesh.start(name, warm=True, offers=offers, sequence=1000)
        assert not mesh.run(30, until=lambda: any(LAN not in mesh.kernel[n] for n in "ABC"))
