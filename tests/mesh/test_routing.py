"""Real daemons make a working multi-hop mesh."""

import itertools

import pytest

from dsdvd.lab import tcp_transfer, wait_for
from dsdvd.topology.generate import grid, line, ring

# The classic profile notices a loss only when its hold time is up.
QUICK_CLASSIC = 'profile = "classic"\nupdate_interval = 1\nhold_time = 4\nsettling_time = 0.5\n'
both_profiles = pytest.mark.parametrize("config", [None, QUICK_CLASSIC], ids=["default", "classic"])


def hops(lab, a, b):
    return len(lab.path(a, b) or []) - 1


@pytest.mark.parametrize("profile", ["default", "classic"])
@pytest.mark.parametrize("addressing", ["/24", "/32"])
def test_a_line_carries_tcp_over_four_hops(make_lab, addressing, profile):
    lab = make_lab(line(5), addressing=addressing)
    a, b, *_, e = lab.nodes
    assert not a.ping(e, timeout=0.2)
    lab.start("--profile", profile)
    lab.wait_routed()
    assert a.next_hops() == {node.address: b.address for node in lab.nodes[1:]}
    assert lab.path(a, e) == lab.nodes
    assert tcp_transfer(a, e, 2 << 20).bytes == 2 << 20
    assert a.ping(e, timeout=10)
    shown = {route["destination"]: route for route in a.daemon.show("routes")["routes"]}
    assert (shown[e.address]["next_hop"], shown[e.address]["hops"]) == (b.address, 4)


def test_relays_send_no_redirects(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    lab.start()
    lab.wait_routed()
    lab.flow(a, c).wait_delivering(20)
    names, counts = (
        row.split() for row in b.run("grep", "^Icmp:", "/proc/net/snmp").stdout.splitlines()
    )
    assert counts[names.index("OutRedirects")] == "0"


@both_profiles
def test_a_ring_routes_the_short_way_round(make_lab, config):
    lab = make_lab(ring(5))
    lab.start(config=config)
    for a, b in itertools.permutations(lab.nodes, 2):
        apart = min((a.index - b.index) % 5, (b.index - a.index) % 5)
        wait_for(lambda a=a, b=b, n=apart: hops(lab, a, b) == n, f"{apart} hops from {a} to {b}")
    assert lab.nodes[0].ping(lab.nodes[3], timeout=10)


def test_a_grid_routes_by_shortest_paths(make_lab):
    lab = make_lab(grid(3, 3))
    lab.start()
    lab.wait_routed()
    corner = lab.nodes[0]
    for node in lab.nodes[1:]:
        apart = sum(divmod(node.index, 3))
        wait_for(
            lambda to=node, n=apart: hops(lab, corner, to) == n, f"{apart} hops to {node}", 120
        )
        assert corner.ping(node, timeout=10)


def test_a_path_can_be_longer_than_fifteen_hops(make_lab):
    lab = make_lab(line(18), addressing="/32")
    first, *_, last = lab.nodes
    lab.start()
    lab.wait_routed([first, last])
    assert hops(lab, first, last) == 17
    lab.flow(first, last).wait_delivering()


@both_profiles
def test_a_partition_is_noticed_and_heals(make_lab, config):
    lab = make_lab(line(4))
    a, b, c, d = lab.nodes
    lab.start(config=config)
    lab.wait_routed()
    flow = lab.flow(a, d)
    flow.wait_delivering()

    lab.air.cut(b, c)
    for node, partner in [(a, b), (b, a), (c, d), (d, c)]:
        wait_for(
            lambda node=node, partner=partner: list(node.next_hops()) == [partner.address],
            f"{node} to keep only its own side",
            120,
        )
    assert a.ping(b, timeout=10)

    lab.air.link(b, c)
    lab.wait_routed()
    flow.wait_delivering()


def test_routes_outside_the_mesh_range_are_refused(make_lab):
    lab = make_lab(line(3), addressing="/32")
    a, b, c = lab.nodes
    c.ip("address add 10.9.0.1/32 dev wlan0")
    a.start(config='mesh_prefix = "10.0.0.0/24"')
    lab.start(nodes=[b, c])
    wait_for(lambda: b.route("10.9.0.1"), "the unrestricted node to take the outsider")
    lab.wait_routed()
    assert set(a.next_hops()) == {b.address, c.address}
