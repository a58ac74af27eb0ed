"""Datagrams across real daemons and the kernel. A copy that is never sent cannot be lost, so each
check sends until one datagram has arrived, and then judges that one.

    a ─ b ─ old ─ older ─ c      and b ─ off
"""

import time

import pytest

from dsdvd.lab import Lab, wait_for
from dsdvd.topology.generate import from_pairs
from tests import released
from tests.multicast.programs import PATIENCE, Channel, copies_to, forge_copy, shown

GROUPS = ("239.255.0.1", "224.0.0.251", "ff02::fb", "ff05::1:3")
CONFIG = """
key_file = "../mesh.key"
multicast = ["ros2", "mdns", "ff05::1:3", "all:239.2.3.1", "mavlink", "239.1.1.1", "239.1.1.2"]
"""


@pytest.fixture(scope="module")
def lab():
    links = [(0, 1), (1, 2), (2, 3), (3, 4), (1, 5)]
    with Lab(from_pairs([(0, 0)] * 6, links), family="dual") as lab:
        a, b, old, older, c, off = lab.nodes
        (lab.directory / "mesh.key").write_text("5a" * 32)
        c.ip("address add 10.0.0.105/24 dev wlan0")
        plain = CONFIG.partition("multicast")[0]
        old.start(config=plain, executable=released.executable("1.1.0"), wait=False)
        older.start(config=plain, executable=released.executable("1.0.0"), wait=False)
        off.start(config=plain, wait=False)
        lab.start(nodes=[a, b, c], config=CONFIG)
        lab.wait_routed()
        wait_for(lambda: {shown(a, group)["state"] for group in GROUPS} == {"carried"}, "groups")
        yield lab


@pytest.fixture
def ends(lab):
    return lab.nodes[0], lab.nodes[1], lab.nodes[4]


@pytest.mark.parametrize("size", [20, 1472, 4000])
@pytest.mark.parametrize("group", GROUPS)
def test_a_datagram_reaches_each_listener_once_from_its_source(ends, group, size):
    a, near, far = ends
    with Channel(group) as channel:
        channel.listen(*ends)
        data = channel.deliver(a, near, far, size=size)
        channel.deliver(a, near, far)  # Any twin of the first is ahead of this one.
        source = {"ff02": a.link_locals[0], "ff05": a.address6}.get(group[:4], a.address)
        assert [channel.sources(node, data) for node in ends] == [[source]] * 3


@pytest.mark.parametrize("group", ["239.255.0.1", "ff05::1:3"])
def test_a_program_that_names_no_interface_uses_the_mesh(ends, group):
    a, _, far = ends
    with Channel(group) as channel:
        channel.listen(a, interface=None)
        assert channel.deliver(far, a, interface=None)


def test_only_listeners_get_copies(ends):
    a, near, far = ends
    with Channel("239.1.1.1") as channel:
        channel.listen(far)
        channel.deliver(a, far)
        assert [to for mac, to in copies_to(a) if mac == "01:00:5e:01:01:01"] == [far.address]
        assert shown(a, channel.group)["listeners"] == [far.address]
        assert shown(far, channel.group)["received"]["packets"] > 0
        assert shown(near, channel.group)["received"]["packets"] == 0


def test_a_group_can_go_to_nodes_that_have_not_joined_it(ends):
    a, *others = ends
    with Channel("239.2.3.1") as channel:

        def arrived():
            channel.send(a)
            return all(shown(node, channel.group)["received"]["packets"] for node in others)

        wait_for(arrived, "copies at every node", PATIENCE, 0.2)


@pytest.mark.parametrize("address", ["10.0.0.255", "255.255.255.255"])
def test_broadcasts_cross_hops_to_the_named_port_and_to_no_other(ends, address):
    a, near, far = ends
    with Channel(address, 14550) as named, Channel(address) as other:
        for channel in (named, other):
            channel.listen(near, far, join=False)
        local, data = other.deliver(a, near), named.deliver(a, near, far)
        named.deliver(a, near, far)
        assert [named.sources(node, data) for node in (near, far)] == [[a.address]] * 2
        assert other.sources(far, local) == []


def test_a_group_that_is_not_listed_still_goes_one_hop(ends):
    a, near, far = ends
    with Channel("239.9.9.9") as other, Channel("239.255.0.1") as carried:
        other.listen(near, far)
        carried.listen(far)
        data = other.deliver(a, near)
        carried.deliver(a, far)
        assert other.sources(far, data) == []


def test_a_neighbour_that_carries_nothing_is_heard_once_and_named(lab, ends):
    near, off = ends[1], lab.nodes[5]
    with Channel("239.255.0.1") as channel:
        channel.listen(near)
        data = channel.deliver(off, near)
        channel.deliver(off, near)
        assert channel.sources(near, data) == [off.address]
    lacking = [lab.nodes[n].address for n in (2, 3, 5)]
    wait_for(lambda: shown(near, channel.group)["not_carrying"] == lacking, "the three", PATIENCE)


def test_a_chatty_program_is_held_to_the_cap_and_spares_other_groups(ends):
    a, near, far = ends
    with Channel("239.1.1.2") as chatty, Channel("239.255.0.1") as quiet:
        chatty.listen(near, far)
        quiet.listen(far)
        chatty.deliver(a, near, far)
        # Each datagram is sent once to the neighbour, and four times on its way to the far end.
        wait_for(lambda: shown(a, chatty.group)["limit"] == 250_000 / 5, "the share", PATIENCE)
        began, before = time.monotonic(), shown(a, chatty.group)
        with a.socket() as sock:
            for _ in range(2000):
                sock.sendto(bytes(1000), (chatty.group, chatty.port))
        quiet.deliver(a, far)
        after = shown(a, chatty.group)
        allowed = (time.monotonic() - began + 2) * 250_000 / 8 / 1242 + 1
        assert (sent := after["sent"]["packets"] - before["sent"]["packets"]) <= allowed
        assert after["dropped"] >= 2000 - sent - 8
        assert shown(a, quiet.group)["dropped"] == 0


def test_a_copy_can_bring_in_nothing_but_a_carried_group(ends):
    a, near, _ = ends

    with Channel("239.255.0.1") as channel:
        channel.listen(near)

        def arrived():
            forge_copy(a, near.address, near.address, channel.port, b"unicast")
            forge_copy(a, near.address, channel.group, channel.port, b"multicast")
            return channel.sources(near, b"multicast")

        wait_for(arrived, "the well-formed copy", PATIENCE, 0.2)
        assert channel.sources(near, b"unicast") == []
