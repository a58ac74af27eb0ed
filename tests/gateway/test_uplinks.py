"""Uplinks that are none, fail, or belong to a relay; and NAT in front of the queue."""

import signal
import socket

import pytest

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests.faults.tools import ask, assert_lossless, flowing, status
from tests.gateway.networks import (
    ACCEPT,
    DEFAULT,
    GATEWAY,
    INTERNET,
    INTERNET6,
    RELAY,
    add_ipv6_uplink,
    add_uplink,
    masquerade,
    reload,
    start_each,
    wait_gone,
    wait_measured,
    wait_via,
)


@pytest.mark.parametrize(
    "route",
    [
        "default dev eth0 scope link src 169.254.11.7 metric 1000202",  # dhcpcd
        "default dev eth0 scope link metric 1002",  # avahi-autoipd, ahead of our metric
        "default via 169.254.0.1",
    ],
)
def test_what_a_failed_dhcp_client_leaves_is_no_uplink(make_lab, route):
    lab = make_lab(line(3))
    a, hopeful, gateway = lab.nodes
    provider = add_uplink(lab, gateway)
    lab.wire((hopeful, "eth0", "169.254.11.7/16"), (lab.add_host("switch"), "eth0", ""))
    hopeful.ip(f"route add {route}")
    start_each({a: ACCEPT, hopeful: ACCEPT + GATEWAY, gateway: GATEWAY})
    for node in (a, hopeful):
        lab.flow(node, provider, to=INTERNET).wait_delivering()
    assert status(a)["gateways"] == [gateway.address]
    assert "DHCP has failed" in status(hopeful)["uplink"]["reason"]
    hopeful.daemon.stop()
    assert "proto" not in hopeful.run("ip", "-N", "rule").stdout


def test_an_ipv6_default_with_no_router_or_address_is_none_and_a_named_uplink_must_lead(make_lab):
    lab = make_lab(line(2), family="dual")
    a, gateway = lab.nodes
    add_uplink(lab, gateway)
    gateway.ip("route add ::/0 dev eth0")
    start_each({a: ACCEPT, gateway: GATEWAY})
    wait_via(a, DEFAULT, gateway.address)
    assert status(gateway)["offered"] == [DEFAULT]
    assert "0.0.0.0/0 (a default route)" in gateway.daemon.ctl("show", "status").stdout
    reload(gateway, GATEWAY + 'uplink = "eth1"')
    wait_gone([a], DEFAULT)
    assert "by eth0, and not by eth1" in status(gateway)["uplink"]["reason"]


@pytest.mark.parametrize("target", [INTERNET, INTERNET6])
def test_a_relay_with_its_own_ethernet_passes_the_default_on_if_allowed(make_lab, target):
    lab = make_lab(line(4), family="dual")
    behind, a, relay, gateway = lab.nodes
    shared, private = add_ipv6_uplink(lab, gateway, 0), add_ipv6_uplink(lab, relay, 1)
    start_each({behind: ACCEPT, a: ACCEPT, relay: ACCEPT, gateway: GATEWAY})
    for version in (4, 6):
        lab.wait_routed(version=version)

    def says(node, *phrases):
        text = node.daemon.ctl("show", "route", target).stdout
        return all(phrase in text for phrase in (*phrases, "lacks relay_default = true"))

    wait_for(lambda: says(relay, "This node has declined", "leave by eth0"), "the relay's reason")
    wait_for(lambda: says(behind, f"({relay.name}) has declined"), "the relay to be named")
    assert "lookup 26269" not in relay.run("ip", "-N", "rule").stdout

    reload(relay, RELAY)
    leak = lab.flow(behind, private, to=target)
    out, own = flowing(lab, behind, shared, to=target), flowing(lab, relay, private, to=target)
    assert "The route below is for others'" in relay.daemon.ctl("show", "route", target).stdout
    wait_measured(a)
    out, own = flowing(lab, behind, shared, to=target), flowing(lab, relay, private, to=target)
    relay.daemon.stop(signal.SIGUSR2)
    relay.start(config=RELAY)
    wait_for(lambda: len(status(relay)["gateways"]) == 2, "the routes to be confirmed")
    assert_lossless(out, own)
    assert not leak.received

    version = "-6" if ":" in target else "-4"
    relay.run("ip", version, "rule", "del", "pref", 32701)
    wait_for(lambda: "26269" in relay.run("ip", version, "rule").stdout, "the rule to return")
    relay.ip("link set eth0 down")
    flowing(lab, relay, shared, to=target)
    flowing(lab, behind, shared, to=target)
    relay.daemon.stop()
    assert "proto" not in relay.run("ip", version, "-N", "rule").stdout
    assert not relay.routes(int(version[1]), table=26269)


@pytest.mark.parametrize(("route", "target"), [("10.0.0.3", INTERNET), ("fd00::3", INTERNET6)])
def test_a_static_default_by_the_meshs_gateway_cuts_nobody_off(make_lab, route, target):
    lab = make_lab(line(3), family="dual")
    a, relay, gateway = lab.nodes
    provider = add_ipv6_uplink(lab, gateway, 0)
    relay.ip(f"route add default via {route}")
    start_each({a: ACCEPT, relay: ACCEPT, gateway: GATEWAY})
    flowing(lab, a, provider, to=target)


@pytest.mark.parametrize("check", [INTERNET, f"{INTERNET}:8080"])
def test_a_gateway_whose_uplink_is_dead_withdraws_and_relays_for_another(make_lab, check):
    lab = make_lab(line(3))
    a, near, far = lab.nodes
    first, second = add_uplink(lab, near, 0), add_uplink(lab, far, 1)
    config = ACCEPT + GATEWAY + f'uplink_check = "{check}"'
    with first.call(lambda: socket.create_server(("", 8080))):
        start_each({a: ACCEPT, near: config, far: GATEWAY})
        flowing(lab, a, first, to=INTERNET)
        first.ip(f"address del {INTERNET}/32 dev eth0")
        flowing(lab, a, second, to=INTERNET)
        assert status(near)["uplink"]["state"] == "failed" and near.daemon.events("uplink_failed")
        assert "dev eth0" in near.ip(f"route get {INTERNET}")

        near.daemon.stop(signal.SIGUSR2)
        near.start(config=config)
        assert status(near)["offered"] == []

        first.ip(f"address add {INTERNET}/32 dev eth0")
        wait_for(lambda: status(a)["gateways"] == [near.address], "the near gateway again")


@pytest.mark.parametrize("server", [INTERNET, INTERNET6])
def test_a_reply_held_behind_nat_comes_out_as_it_went_in(make_lab, server):
    lab = make_lab(line(3), family="dual")
    a, b, gateway = lab.nodes
    provider = add_ipv6_uplink(lab, gateway, 0)
    masquerade(gateway)
    start_each({a: ACCEPT, b: ACCEPT, gateway: GATEWAY})
    wait_for(lambda: a.ping(server), "the way out")
    version = 6 if ":" in server else 4
    with a.socket(version=version) as client, provider.socket(version=version) as resolver:
        resolver.bind((server, 53))
        for end in (client, resolver):
            end.settimeout(60)
        client.sendto(b"question", (server, 53))
        _, asker = resolver.recvfrom(100)
        a.daemon.stop()
        wait_gone([gateway], a.address6 if version == 6 else a.address)
        resolver.sendto(b"answer", asker)
        wait_for(lambda: ask(gateway, "queue").result["packets"], "the reply to be held")
        held = ask(gateway, "queue").items[0]["destination"]
        assert gateway.daemon.ctl("show", "route", held).stdout.startswith(f"Packets for {held}")
        a.start(config=ACCEPT)
        data, sender = client.recvfrom(100)
    assert (data, sender[:2]) == (b"answer", (server, 53))
