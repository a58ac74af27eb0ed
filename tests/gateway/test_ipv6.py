import socket

from dsdvd.lab.traffic import tcp_transfer
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line, ring
from dsdvd.wire.keys import generate_key
from tests.gateway.networks import reload, start_each, wait_gone


def test_dual_stack_routes_both_families_and_an_ipv6_network(make_lab):
    lab = make_lab(line(3), family="dual")
    a, b, c = lab.nodes
    server = lab.add_host("server")
    lab.wire((c, "lan0", "fd00:5::1/64"), (server, "eth0", "fd00:5::9/64"))
    server.ip("route add default via fd00:5::1")
    start_each({a: "", b: "", c: 'announce = "fd00:5::/64"'})
    lab.wait_routed(version=4)
    lab.wait_routed(version=6)
    wait_for(lambda: a.route("fd00:5::/64"), "the network")
    assert a.route(c.address6).via in b.link_locals
    assert tcp_transfer(a, server, 200_000).bytes == 200_000
    steady = lab.flow(a, c)

    reload(c, "ipv6 = false")
    wait_gone([a, b], "fd00:5::/64")
    wait_gone([a, b], c.address6)
    assert c.sysctl("net.ipv6.conf.all.forwarding") == "0"
    steady.wait_delivering()
    assert not steady.stop().lost


def test_an_ipv6_only_keyed_ring_repairs_a_cut_and_keeps_a_stranger_out(make_lab, tmp_path):
    lab = make_lab(ring(4), family="ipv6", addressing="/32")
    a, b, c, d = lab.nodes
    stranger = lab.add_host("stranger")
    lab.air.attach(stranger, "wlan0", "fd00::99/128")
    lab.air.link(stranger, a)
    key = tmp_path / "key"
    key.write_text(generate_key())
    stranger.start(wait=False)
    lab.start("--key-file", key)
    lab.wait_routed()
    flow = lab.flow(a, b)
    flow.wait_delivering()
    lab.air.cut(a, b)
    flow.wait_delivering(timeout=10)  # Hellos alone would need longer to notice.
    assert lab.path(a, b) == [a, d, c, b]

    (rejected,) = wait_for(lambda: a.daemon.events("datagram_rejected"), "the stranger's hello")
    assert (rejected["sender"], rejected["cause"]) == (stranger.link_locals[0], "unsigned")
    assert not a.route(stranger)


def test_the_ipv6_queue_holds_releases_expires_and_spares_a_plain_host(make_lab):
    lab = make_lab(line(4), family="ipv6")
    a, b, relay, late = lab.nodes
    relay.ip(f"address del {relay.address}/64 dev wlan0")
    laptop = lab.add_host("laptop")
    lab.air.attach(laptop, "wlan0", "fd00::99/64")
    lab.air.link(laptop, b)
    start_each({a: "queue_time = 120", b: "queue_time = 3", relay: "ipv6 = true"})
    lab.wait_routed([a, b])

    held = lab.flow(a, late, rate=0)
    held.send(8)
    assert laptop.ping(b, timeout=20)
    answer = b.run("ping", "-nc1", "-W20", "fd00::77", check=False).stdout
    assert "Address unreachable" in answer
    late.start()
    wait_for(lambda: len(held.received) >= 5, "the held packets")
    assert held.stop().received == [0, 1, 2, 3, 4]


def test_an_ipv4_mesh_sends_no_ipv6(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    ipv6 = socket.htons(0x86DD)
    with b.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, ipv6)) as tap:
        tap.setblocking(False)
        lab.start()
        lab.flow(a, c).wait_delivering(50)
        packets = []
        try:
            while True:
                packets.append(tap.recv(2000))
        except BlockingIOError:
            pass
    assert not [packet for packet in packets if packet[6] == socket.IPPROTO_UDP]
    assert "6473" not in a.ip("maddress show dev wlan0")
    assert a.sysctl("net.ipv6.conf.all.forwarding") == "0"
