import pytest

from dsdvd.lab.traffic import tcp_transfer
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests.gateway.networks import reload, start_each, wait_measured


def interface_to(node, address):
    route = node.route(address)
    return route and route.via and route.interface


def test_a_node_joins_two_channels_and_all_its_addresses_are_reachable(make_lab):
    lab = make_lab(line(2))
    a, bridge = lab.nodes
    c = lab.add_host("c")
    lab.wire((bridge, "wlan1", "10.0.1.2/24"), (c, "wlan0", "10.0.1.3/24"), mesh=True)
    bridge.ip("address add 10.0.9.9/32 dev lo", "address add 10.0.0.200/24 dev wlan0")
    lab.start(nodes=[a, bridge, c], config='mesh_prefix = "10.0.0.0/16"')
    lab.wait_routed([a, bridge, c])
    assert tcp_transfer(a, c, 200_000).bytes == 200_000
    for node in (a, c):
        for address in ("10.0.0.2", "10.0.0.200", "10.0.1.2", "10.0.9.9"):
            assert node.ping(address, timeout=20)


@pytest.mark.parametrize(
    ("addressing", "cable"),
    [("/32", "10.0.0.{}/32"), ("/24", "10.0.0.10{}/24")],
    ids=["one address", "one subnet"],
)
def test_a_neighbor_on_two_links_is_reached_by_the_cheaper_and_fails_over(
    make_lab, addressing, cable
):
    lab = make_lab(line(2), addressing=addressing)
    a, b = lab.nodes
    wire = lab.wire((a, "eth0", cable.format(1)), (b, "eth0", cable.format(2)), mesh=True)
    lab.start(config="[interface.wlan0]\ncost = 3")
    wait_for(lambda: interface_to(a, b.address) == "eth0", "the cable to be chosen")
    wait_for(
        lambda: [n["state"] for n in a.daemon.show("neighbors")["neighbors"]] == ["up", "up"],
        "both links",
    )
    wait_measured(a)
    flow = lab.flow(a, b)
    flow.wait_delivering()

    wire.cut(a, b)
    flow.wait_delivering(timeout=10)  # Hellos alone would need longer to notice.
    assert interface_to(a, b.address) == "wlan0"
    wire.link(a, b)
    wait_for(lambda: interface_to(a, b.address) == "eth0", "the cable to be chosen again")
    reload(a, "[interface.eth0]\ncost = 5")
    wait_for(lambda: interface_to(a, b.address) == "wlan0", "the new costs to count")
    flow.wait_delivering()


def test_a_reload_adds_and_removes_an_interface(make_lab):
    lab = make_lab(line(2), addressing="/32")
    a, b = lab.nodes
    c = lab.add_host("c")
    lab.wire((b, "eth0", "10.0.0.2/32"), (c, "eth0", "10.0.0.3/32"), mesh=True)
    start_each({a: "", c: ""})
    b.start(config='interfaces = ["wlan0"]', interfaces=[])
    lab.wait_routed()
    steady = lab.flow(a, b)

    reload(b, 'interfaces = ["wlan0", "eth0"]')
    lab.flow(a, c).wait_delivering()
    reload(b, 'interfaces = ["wlan0"]')
    wait_for(lambda: not a.route(c), "c to be retracted", timeout=20)
    assert b.sysctl("net.ipv4.conf.eth0.forwarding") == "0"
    assert not steady.stop().lost
