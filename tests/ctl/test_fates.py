"""`show route` and `trace` say where packets really go, also where that is not the mesh."""

import json

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests.gateway.networks import (
    DEFAULT,
    INTERNET,
    SERVER,
    add_lan,
    add_uplink,
    start_each,
    via,
    wait_via,
)

GATEWAY = 'announce_default = true\nannounce = "172.16.0.0/24"\n'
ACCEPT = "accept_default = true\n"


def route(node, address):
    return node.daemon.ctl("-n", "show", "route", address).stdout


def trace(node, address):
    there = json.loads(node.daemon.ctl("trace", address, "--json", check=False).stdout)["there"]
    return there["end"], len(there["hops"])


def test_a_route_that_takes_no_such_packets_is_not_given_as_their_way(make_lab):
    lab = make_lab(line(3), family="dual")
    client, gateway, dead = lab.nodes
    add_uplink(lab, gateway)
    gateway.ip("route add ::/0 via fe80::1 dev eth0")
    server = add_lan(lab, client)
    start_each({client: ACCEPT, gateway: GATEWAY, dead: ""})
    wait_via(client, DEFAULT, gateway.address)
    wait_for(lambda: client.route("::/0") and via(client, dead.address), "all routes")
    wait_for(lambda: "declined 0.0.0.0/0" in route(dead, INTERNET), "the offer")
    assert "declined" not in route(dead, "10.0.0.77") + route(client, "10.0.0.77")
    assert trace(dead, "10.0.0.77") == ("none", 0)
    dead.daemon.stop()

    for node, address in [(gateway, dead.address), (gateway, dead.address6), (client, "10.0.0.77")]:
        wait_for(lambda n=node, a=address: "go to the queue" in route(n, a), "the route to go")
        said = route(node, address)
        assert "/0" not in said and "belongs" not in said
    assert route(gateway, INTERNET).splitlines() == [
        f"This node's packets for {INTERNET} leave by eth0 to 198.18.0.1.",
        "This node offers 0.0.0.0/0 to the mesh.",
    ]

    assert client.ping(server.address, timeout=10)
    assert route(client, SERVER) == f"This node's packets for {SERVER} leave by lan0.\n"
    assert trace(client, SERVER) == ("outside", 0)
    for address, words in [("192.168.5.1", "own"), ("::1", "own"), ("224.0.0.251", "multicast")]:
        said = route(client, address)
        assert words in said and "/0" not in said
    assert trace(client, "192.168.5.1") == ("arrives", 0)
    client.ip("route add blackhole 198.51.100.0/24")
    assert trace(client, "198.51.100.1") == ("outside", 0)

    assert trace(client, INTERNET) == ("exit", 1)
    assert trace(client, "198.18.0.2") == ("arrives", 1)
    gateway.ip("route del default")
    assert trace(client, "172.16.0.5") == ("none", 1)
    assert "have no route in the kernel" in route(gateway, "172.16.0.5")
