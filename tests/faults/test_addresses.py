"""Hosts with addresses, routes and links of other people's making."""

import fcntl
import os
import select
import struct

import pytest

from dsdvd.lab import wait_for
from dsdvd.lab.background import Background
from dsdvd.topology.generate import line
from tests.faults.tools import assert_lossless, flowing, interface, ours, running, shown, status
from tests.gateway.networks import reload

RANGES = 'mesh_prefix = ["10.0.0.0/24", "fd00::/64"]'


def wait_ping(node, address):
    wait_for(lambda: node.ping(address), f"{node} to reach {address}")


@pytest.mark.parametrize(
    ("config", "changes"),
    [
        (RANGES, ["add 10.0.0.1/32 dev lo", "add 192.168.9.1/24 dev wlan0"]),
        (RANGES, ["add 10.0.0.1/24 dev wlan0 scope link", "add 192.168.9.1/32 dev lo"]),
        ("", ["add 169.254.3.4/16 dev wlan0", "add 10.0.0.1/24 dev wlan0"]),
        ("", ["add 192.168.9.1/24 dev wlan0", "add 10.0.0.1/24 dev wlan0"]),
    ],
    ids=["on lo", "link scope", "self-assigned first", "another subnet first"],
)
def test_ipv4_is_sent_from_an_address_that_the_mesh_can_answer(make_lab, config, changes):
    lab = make_lab(line(3))
    a, _, c = lab.nodes
    a.ip("address del 10.0.0.1/24 dev wlan0", *(f"address {change}" for change in changes))
    lab.start(config=config)
    wait_ping(a, c.address)
    assert "src 10.0.0.1 " in a.ip(f"route get {c.address}")


@pytest.mark.parametrize("home", ["wlan0", "lo"])
def test_ipv6_is_not_sent_from_an_autoconfigured_address(make_lab, home):
    lab = make_lab(line(3), family="ipv6")
    a, _, c = lab.nodes
    a.ip("address del fd00::1/64 dev wlan0", f"address add fd00::1/64 dev {home} preferred_lft 0")
    a.ip("address add 2001:db8::77/64 dev wlan0 valid_lft 600 preferred_lft 600")
    lab.start(config=RANGES)
    wait_ping(a, c.address)


def test_routes_follow_the_source_address_when_it_changes(make_lab):
    lab = running(make_lab(line(3), family="dual"), config=RANGES)
    a, b, c = lab.nodes
    b.ip("address add 10.0.0.22/32 dev lo", "address add fd00::22/128 dev lo")
    b.ip("address del fd00::2/64 dev wlan0")
    wait_for(lambda: "src fd00::22 " in b.ip("route get fd00::3", check=False), "the new source")
    wait_ping(a, c.address6)
    wait_ping(b, c.address6)


class Tunnel(Background):
    """Two TUN devices, joined as a VPN joins them."""

    def __init__(self, *nodes):
        self._ends = [node.call(self._open) for node in nodes]
        super().__init__(*self._ends)

    def _open(self):
        device = open("/dev/net/tun", "r+b", buffering=0)  # noqa: SIM115
        fcntl.ioctl(device, 0x400454CA, struct.pack("16sH22x", b"tun0", 0x1001))
        return device

    def _run(self):
        while not self._closed.is_set():
            for end in select.select(self._ends, [], [], 0.05)[0]:
                os.write(self._ends[end is self._ends[0]].fileno(), end.read(2000))


def test_the_kernels_own_route_to_a_tunnels_peer_counts_as_installed(make_lab):
    lab = make_lab(line(2), family="dual")
    a, b = lab.nodes
    far = lab.add_host("far")
    with Tunnel(b, far):
        for node, own, peer in ((b, 91, 92), (far, 92, 91)):
            node.ip("link set lo up", "link set tun0 up")
            node.ip(f"address add 10.0.0.{own} peer 10.0.0.{peer} dev tun0")
            node.ip(f"address add fd00::{own} peer fd00::{peer} dev tun0")
        a.start(config=RANGES)
        b.start("tun0", config=RANGES)
        far.start("tun0", config=RANGES)
        for address in ("10.0.0.92", "fd00::92"):
            wait_ping(a, address)
            assert shown(b, address)["kernel"] == "installed"


@pytest.mark.parametrize(
    "route",
    [
        "10.0.0.3 dev wlan0",
        "10.0.0.4 via 10.0.0.3",
        "10.0.0.4 via 10.0.0.3 metric 2048",
        "fd00::3 dev wlan0",
        "fd00::4 via fd00::3",
    ],
)
def test_so_does_a_static_route_by_the_same_neighbour_and_it_is_left_alone(make_lab, route):
    lab = make_lab(line(4), family="dual")
    a, b, _, _ = lab.nodes
    b.ip(f"route add {route}")
    target = route.split()[0]
    lab.start()
    wait_ping(a, target)
    assert shown(b, target)["kernel"] == "installed"
    b.daemon.stop()
    b.ip(f"route del {route}")


def test_a_static_route_that_claims_a_distant_node_is_near_is_not_passed_on(make_lab):
    lab = make_lab(line(4))
    a, b, c, d = lab.nodes
    b.ip(f"route add {d.address} dev wlan0")
    lab.start()
    wait_for(lambda: shown(b, d.address).get("kernel") == "refused", "the refusal")
    wait_for(lambda: ours(a) == {b.address, c.address}, "the other routes alone")


@pytest.mark.parametrize(
    ("mtus", "family", "profile"),
    [
        ((1500, 1400), "ipv4", "default"),
        ((9000, 1280), "ipv6", "default"),
        ((1500, 576), "ipv4", "default"),
        ((1500, 1400), "ipv4", "classic"),
    ],
)
def test_a_large_table_crosses_a_link_with_unequal_mtus(make_lab, mtus, family, profile):
    lab = make_lab(line(2), family=family)
    a, b = lab.nodes
    lab.air._air.ip(*(f"link set {radio.port} mtu 9000" for radio in lab.air.radios.values()))
    for node, mtu in zip(lab.nodes, mtus, strict=True):
        node.ip(f"link set wlan0 mtu {mtu}")
    form = "172.16.{}.0/24" if family == "ipv4" else "fd77:{}::/64"
    networks = [form.format(n + 1) for n in range(250)]
    b.start("--profile", profile)
    a.start("--profile", profile, config=f"announce = {networks}")
    version = int(family[-1])
    wait_for(lambda: set(networks) <= {str(r.prefix) for r in b.routes(version)}, "the table", 40)
    if profile == "default":
        assert a.daemon.show("neighbors")["neighbors"][0]["mtu"] == mtus[1]


def test_a_port_of_a_bridge_is_named_as_such_and_the_bridge_works(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    a.ip("link add br0 up type bridge", "link set wlan0 master br0")
    lab.start()
    assert interface(a)["state"] == "failed" and "port of br0" in interface(a)["error"]
    assert "port of br0" in a.daemon.events("interface_failed")[0]["cause"]
    a.ip("address flush dev wlan0", "address add 10.0.0.1/24 dev br0")
    a.daemon.stop()
    a.start(interfaces=["br0"])
    wait_for(lambda: b.address in ours(a), "a route by the bridge")


def test_ipv6_with_no_link_local_address_is_named_as_such(make_lab):
    lab = make_lab(line(2), family="dual")
    a, b = lab.nodes
    a.ip("address flush dev wlan0 scope link")
    running(lab, config="ipv6 = true")
    assert "no link-local address" in interface(a)["error"]
    a.ip("address add fe80::1/64 dev wlan0")
    wait_for(lambda: a.route(b.address6), "an IPv6 route")
    assert interface(a)["error"] is None


def test_a_table_that_no_rule_leads_to_is_called_unused(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    running(lab, nodes=[b, c])
    a.start(config="kernel_table = 100")
    wait_for(lambda: a.route(c, table=100), "the route")
    assert a.daemon.events("table_unused")
    assert "No rule leads to kernel_table" in a.daemon.ctl("show", "routes").stdout
    assert "in spite of dsdvd's route" in a.daemon.ctl("show", "route", c.address).stdout
    a.ip("rule add pref 1000 lookup 100")
    wait_for(lambda: not status(a)["table_unused"], "the rule to be seen")
    assert a.daemon.ctl("show", "route", c.address).stdout.startswith("Destination")
    flow = flowing(lab, a, c)
    reload(a, 'kernel_table = 100\nannounce = "192.168.9.0/24"')
    assert_lossless(flow)
