"""Packets for a destination with no route yet are held, within limits."""

import socket

import pytest

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line

LAN = "192.0.2.0/24"


def client_behind(lab, node):
    client = lab.add_host("client")
    lab.wire((node, "eth0", "192.0.2.1/24"), (client, "eth0", "192.0.2.2/24"))
    client.ip("route add default via 192.0.2.1")
    return client


def held(node):
    return node.daemon.show("queue")["packets"]


def wait_held(node, count):
    wait_for(lambda: held(node) == count, f"{count} packets to be held")


@pytest.mark.parametrize(
    ("addressing", "config"),
    [("/24", None), ("/24", 'profile = "classic"'), ("/32", 'mesh_prefix = "10.0.0.0/24"')],
)
def test_the_first_five_arrive_in_order_when_a_late_node_starts(make_lab, addressing, config):
    lab = make_lab(line(3), addressing=addressing)
    a, b, late = lab.nodes
    lab.start(nodes=[a, b], config=config)
    lab.wait_routed([a, b])
    flow = lab.flow(a, late, rate=0)
    flow.send(8)
    wait_held(a, 5)
    assert flow.received == []

    late.start(config=config)
    wait_for(lambda: len(flow.received) >= 5, "the held packets")
    flow.send()
    wait_for(lambda: 8 in flow.received, "a fresh packet")
    assert flow.received == [0, 1, 2, 3, 4, 8]
    assert held(a) == 0


def test_forwarded_packets_are_held_too(make_lab):
    lab = make_lab(line(3))
    a, b, late = lab.nodes
    client = client_behind(lab, a)
    a.start("--announce", LAN)
    b.start()
    flow = lab.flow(client, late, rate=0)
    flow.send(3)
    wait_held(a, 3)
    late.start()
    wait_for(lambda: len(flow.received) >= 3, "the held packets")
    assert flow.received == [0, 1, 2]


def test_a_full_queue_refuses_the_newcomer(make_lab):
    lab = make_lab(line(4))
    a, b, early, last = lab.nodes
    config = 'queue_time = "200s"'
    lab.start(nodes=[a, b], config=config)
    first, refused = lab.flow(a, early, rate=0), lab.flow(a, last, rate=0)
    first.send(5)
    with a.socket() as sender:
        for host in range(100, 199):
            for _ in range(5):
                sender.sendto(b"filler", (f"10.0.0.{host}", 9))
    wait_held(a, 500)
    counters = a.daemon.show("queue")["counters"]
    refused.send()
    wait_for(lambda: a.daemon.show("queue")["counters"] != counters, "the refusal to be counted")
    assert held(a) == 500

    lab.start(nodes=[early, last])
    lab.wait_routed()
    refused.send()
    wait_for(lambda: refused.received and len(first.received) >= 5, "deliveries")
    assert (first.received, refused.received) == ([0, 1, 2, 3, 4], [1])


@pytest.mark.parametrize("sender_is", ["local", "forwarded"])
def test_the_sender_is_told_when_a_packet_expires(make_lab, sender_is):
    lab = make_lab(line(1))
    (a,) = lab.nodes
    client = client_behind(lab, a)
    a.start("--announce", LAN, config='queue_time = "500ms"')
    with (a if sender_is == "local" else client).socket() as sender:
        sender.setsockopt(socket.IPPROTO_IP, 11, 1)  # IP_RECVERR
        sender.settimeout(20)  # less than the default queue time
        sender.connect(("10.0.0.77", 9))
        sender.send(b"anyone?")
        with pytest.raises(OSError, match="No route to host"):
            sender.recv(1)
    queue = a.daemon.show("queue")
    assert (queue["packets"], queue["counters"]["expired"]) == (0, 1)


@pytest.mark.parametrize("opener", ["node", "laptop"])
def test_a_host_without_a_daemon_stays_reachable(make_lab, opener):
    lab = make_lab(line(2))
    node, laptop = lab.nodes
    node.start()
    assert node.daemon.show("queue")["enabled"]
    pairs = [(node, laptop), (laptop, node)]
    for source, sink in pairs if opener == "node" else reversed(pairs):
        assert source.ping(sink, timeout=10)


def test_without_a_tun_device_it_routes_and_says_so(make_lab):
    lab = make_lab(line(3))
    a, _, c = lab.nodes
    for node in lab.nodes:
        node.hide_tun()
    lab.start()
    lab.wait_routed()
    assert a.ping(c, timeout=10)
    assert not a.daemon.show("queue")["enabled"]
    assert "tun" in a.daemon.log().lower()


def test_a_lone_host_address_turns_the_queue_off_and_says_so_once(make_lab):
    lab = make_lab(line(2), addressing="/32")
    a, _ = lab.nodes
    lab.start()
    lab.wait_routed()
    assert not a.daemon.show("queue")["enabled"]
    assert sum("mesh_prefix" in row for row in a.daemon.log().splitlines()) == 1
