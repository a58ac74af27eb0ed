"""Restarts, lost state, twins and limits."""

import pytest

from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.events import DuplicateAddress, LimitReached
from dsdvd.protocol.messages import Hello, Packet, Update
from tests.protocol.mesh import RADIO, Mesh, address, hop


@pytest.mark.parametrize("sequence", [0, 5000, 2**31 + 1000, 2**32 - 2])
def test_a_rebooted_node_is_reachable_at_once_whatever_number_it_starts_with(sequence):
    mesh = Mesh("AB BC CD DE", sequence=1000)
    mesh.run(200)
    del mesh.routers["C"]
    mesh.run(20)
    mesh.start("C", sequence=sequence)
    assert mesh.run(2, until=mesh.routed)
    mesh.run(100)
    assert not [event for _, event in mesh.events if isinstance(event, DuplicateAddress)]


def test_a_classic_node_that_lost_its_number_is_told_at_once():
    mesh = Mesh("AB BC", "classic", sequence=1000)
    mesh.run(20)
    mesh.start("C")
    assert mesh.run(0.2, until=lambda: mesh.route("A", "C").sequence == 1004)


@pytest.mark.parametrize("profile", ["default", "classic"])
@pytest.mark.parametrize("sequence", [0, 5000])
def test_a_warm_restart_never_interrupts_forwarding(profile, sequence):
    mesh = Mesh("AB BC CD DE", profile, sequence=1000)
    mesh.run(200)
    del mesh.routers["C"]
    mesh.run(1)
    mesh.start("C", warm=True, sequence=sequence)
    assert not mesh.run(200, until=lambda: not mesh.routed())
    assert mesh.route("C", "A").state == "active"


def test_stale_adopted_routes_are_removed():
    mesh = Mesh("AB BC")
    mesh.run(10)
    mesh.kernel["B"].update({address("Y"): hop("C"), address("Z"): hop("Q")})
    mesh.start("B", warm=True, sequence=100)
    mesh.run(2)
    assert address("Y") not in mesh.kernel["B"]
    assert mesh.route("B", "Z").state == "adopted"
    mesh.run(15)
    assert set(mesh.kernel["B"]) == {address("A"), address("C")}


@pytest.mark.parametrize("profile", ["default", "classic"])
def test_no_loop_forms_through_a_neighbour_that_missed_the_reboot(profile):
    # Z reaches D by Y and X. X reboots unnoticed by Y, loses D, and meets Z.
    mesh = Mesh("DX XY YZ", profile)
    mesh.run(200)
    mesh.cut("D", "X")
    mesh.link("X", "Z")
    mesh.drop = lambda sender, receiver, packet: (sender, receiver) == ("X", "Y")
    mesh.start("X")
    assert not mesh.run(60, until=lambda: mesh.path("Z", "D")[-1] == "D")
    assert address("Z") in mesh.kernel["X"]


@pytest.mark.parametrize("profile", ["default", "classic"])
def test_two_nodes_with_one_address_are_reported_without_a_storm(profile):
    mesh = Mesh("AB BC CD DE", profile)
    mesh.run(30)
    mesh.start("E", own=[address("A")], sequence=700)
    mesh.run(300)
    reporters = {name for name, e in mesh.events if e == DuplicateAddress(address("A"), True)}
    assert reporters
    assert reporters <= {"A", "E"}
    assert len(mesh.messages(Update, "C", since=60)) < (20 if profile == "default" else 150)


def test_invented_senders_cannot_displace_or_shut_out_real_neighbours():
    mesh = Mesh("AB", max_neighbors=8)
    mesh.run(5)
    for number in range(1000):
        stranger = parse_address("10.9.0.0") + number
        packet = Packet(7, 1, True, [Hello(5, 0)])
        mesh.routers["A"].receive(RADIO, stranger, packet, mesh.now)
    assert len(mesh.routers["A"].view.neighbors(mesh.now)) == 8
    mesh.link("A", "C")
    mesh.start("C")
    assert mesh.run(2, until=mesh.routed)
    assert ("A", LimitReached("neighbors")) in mesh.events


def test_past_the_destination_limit_newcomers_are_refused_and_old_routes_stay():
    mesh = Mesh("AB BC", max_destinations=10)
    mesh.run(5)
    extra = [parse_address("10.9.0.0") + number for number in range(50)]
    mesh.routers["C"].set_local([address("C"), *extra], [], mesh.now)
    mesh.run(5)
    assert mesh.routed()
    assert len(mesh.kernel["B"]) == 9
    assert ("B", LimitReached("destinations")) in mesh.events


@pytest.mark.parametrize("seed", [1, 4])
def test_a_large_table_crosses_a_lossy_link(seed):
    """It takes 15 to 70 s, depending on which datagrams are lost."""
    mesh = Mesh("AB", seed=seed)
    mesh.link("B", "C", loss=0.4)
    mesh.start("C", own=[parse_address("10.9.0.0") + number for number in range(5000)])
    assert mesh.run(90, until=lambda: len(mesh.kernel["A"]) == 5002)
