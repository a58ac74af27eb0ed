"""Routes that the kernel never consults, and interfaces that cannot serve."""

import pytest

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests.doctor.diagnosis import (
    BRISK,
    DEAF,
    apply_cure,
    connects,
    faults,
    wait_connects,
    wait_fault,
)
from tests.gateway.networks import INTERNET, add_uplink


def add_tunnel(node):
    node.ip("link add tun0 up type veth peer name far", "link set far up")


@pytest.mark.parametrize("version", [4, 6])
def test_a_table_with_no_rule_and_rules_that_come_first(make_lab, version):
    lab = make_lab(line(3), family=f"ipv{version}", addressing="/32")
    a, b, c = lab.nodes
    ip = ("ip", f"-{version}")
    lab.start(config=BRISK, nodes=[a, c])
    b.start(config=BRISK + "kernel_table = 100")
    wait_for(lambda: b.route(a, 100) and b.route(c, 100) and a.route(c), "routes")

    def assert_cured(words):
        assert not connects(a, c)
        found = faults(b, *DEAF)["routes"]
        assert words in found["message"]
        apply_cure(b, found)
        wait_connects(a, c)
        assert "routes" not in faults(b, *DEAF)

    assert_cured("no rule makes the kernel look in table 100")
    add_tunnel(b)
    b.run(*ip, "route", "add", "default", "dev", "tun0", "table", 51820)
    b.run(*ip, "rule", "add", "pref", 500, "not", "fwmark", 51820, "lookup", 51820)
    assert_cured("leave by tun0, against dsdvd's route: rule 500 looks in table 51820")
    b.run(*ip, "rule", "add", "pref", 100, "iif", "wlan0", "prohibit")
    assert_cured("packets from wlan0")


def test_a_more_specific_route_and_an_offer_that_leads_nowhere(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    a.start(config=BRISK)
    b.start("--announce", "192.168.5.0/24", config=BRISK)
    wait_for(lambda: a.route("192.168.5.0/24"), "the network")
    assert "has no route there" in faults(b, *DEAF)["routes"]["message"]
    b.ip("address add 192.168.5.1/24 dev lo", "link set lo up")
    assert "routes" not in faults(b, *DEAF)
    add_tunnel(a)
    a.ip("route add 192.168.5.0/28 dev tun0")
    assert not connects(a, b, "192.168.5.1")
    found = faults(a, *DEAF)["routes"]
    assert "the route to 192.168.5.0/28 wins" in found["message"]
    apply_cure(a, found)
    wait_connects(a, b, "192.168.5.1")
    assert "routes" not in faults(a, *DEAF)


def test_a_source_address_that_the_mesh_cannot_answer(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    lab.start(config=BRISK)
    lab.wait_routed()
    a.ip(
        "address add 172.16.0.1/32 dev lo",
        f"route add {b.address} dev wlan0 src 172.16.0.1 table 7",
        "rule add pref 10 lookup 7",
    )
    assert not connects(a, b)
    assert "leave from 172.16.0.1" in faults(a, *DEAF)["source"]["message"]


def test_a_port_of_a_bridge_with_the_daemon_down_and_up(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    a.ip("link add br0 up type bridge", "link set wlan0 master br0")
    assert "a port of br0" in faults(a, *DEAF)["interface"]["message"]
    lab.start(config=BRISK)
    found = faults(a, "--listen", "1")
    assert not {"air", "firewall"} & set(found)
    apply_cure(a, found["interface"])
    wait_connects(a, b)
    wait_for(lambda: not faults(a, *DEAF), "a clean report")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("ip link set wlan0 addrgenmode none; ip address flush wlan0 scope link", "addr_gen_mode"),
        ("sysctl -w net.ipv6.conf.wlan0.disable_ipv6=1", "disable_ipv6"),
        ("ip link set wlan0 mtu 1200", "MTU of 1200"),
        (
            "ip address flush wlan0 scope link; sysctl -w net.ipv6.conf.wlan0.accept_dad=1; "
            "ip address add {taken}/64 dev wlan0; "
            "until ip address | grep -q dadfailed; do :; done",
            "another host has fe80:",
        ),
    ],
)
def test_no_link_local_address(make_lab, command, words):
    a, b = make_lab(line(2), family="dual").nodes
    a.run("sh", "-ec", command.format(taken=b.link_locals[0]))
    config = BRISK + "ipv6 = true"
    (a.directory / "doctor.toml").write_text(f'interfaces = ["wlan0"]\n{config}')
    assert words in faults(a, *DEAF)["link-local"]["message"]
    for node in (a, b):
        node.start(config=config)
    apply_cure(a, faults(a, *DEAF)["link-local"])
    wait_for(lambda: a.route(b.address6), "an IPv6 route")
    assert "link-local" not in faults(a, *DEAF)


def test_unequal_mtus(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    b.ip("link set wlan0 mtu 1400")
    lab.start(config=BRISK)
    lab.wait_routed()
    large = ("ping", "-c1", "-W0.3", "-s1450", b.address)
    assert a.run(*large, check=False).returncode
    assert faults(b, *DEAF)["mtu"]["level"] == "warning"
    apply_cure(a, faults(a, *DEAF)["mtu"])
    wait_for(lambda: not a.run(*large, check=False).returncode, "a large ping")
    assert "mtu" not in faults(a, *DEAF)


def test_a_vpn_may_take_a_relays_own_packets_but_not_those_of_others(make_lab):
    lab = make_lab(line(3))
    a, relay, gateway = lab.nodes
    provider = add_uplink(lab, gateway)
    provider.ip("route add 10.0.0.0/24 via 198.18.0.2")
    gateway.start(config=BRISK + 'announce_default = "if-uplink"')
    lab.start(config=BRISK + "accept_default = true\nrelay_default = true", nodes=[a, relay])
    add_tunnel(relay)
    relay.ip(
        "route add default dev tun0 table 51820",
        "rule add pref 500 lookup main suppress_prefixlength 0",
        "rule add pref 501 not fwmark 51820 lookup 51820",
    )
    wait_connects(a, provider, INTERNET)
    assert not faults(relay, *DEAF)
    assert "dev tun0" in relay.ip(f"route get {INTERNET}")

    # A rule that names the mesh is the owner's to mend.
    relay.ip("rule del pref 501", "rule add pref 501 iif wlan0 lookup 51820")
    wait_for(lambda: not connects(a, provider, INTERNET), "the rule to take effect")
    found = faults(relay, *DEAF)["routes"]
    assert "packets from wlan0" in found["message"] and "rule 501" in found["message"]
    apply_cure(relay, found)
    wait_connects(a, provider, INTERNET)

    gateway.ip("link set eth0 down")
    wait_fault(gateway, "uplink", "is down", *DEAF)
