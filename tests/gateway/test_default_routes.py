import re
import socket
import struct
from pathlib import Path

from dsdvd.lab.traffic import tcp_transfer
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests.gateway.networks import (
    DEFAULT,
    INTERNET,
    add_lan,
    add_uplink,
    reload,
    start_each,
    via,
    wait_gone,
    wait_via,
)

MANUAL = (Path(__file__).parents[2] / "docs" / "gateways.md").read_text()
RECIPE = dict(re.findall(r"<!-- tested: (\w+) -->\n```\w+\n(.*?)```", MANUAL, re.DOTALL))
ACCEPT = "accept_default = true\n"


def test_the_manuals_nat_recipe_shares_an_uplink_while_it_works(make_lab):
    lab = make_lab(line(3))
    a, b, gateway = lab.nodes
    provider = add_uplink(lab, gateway)
    gateway.run("nft", "-f", "-", input=RECIPE["nat"])
    start_each({a: RECIPE["node"], b: RECIPE["node"], gateway: RECIPE["gateway"]})
    wait_via(a, DEFAULT, b.address)
    lab.wait_routed()
    assert tcp_transfer(a, provider, 200_000, to=INTERNET).bytes == 200_000

    provider.ip("route add 10.0.0.0/24 via 198.18.0.2")
    assert not provider.ping(a)
    gateway.run("nft", "flush chain ip dsdvd_nat forward")
    assert provider.ping(a, timeout=10)

    gateway.ip("route del default")
    wait_gone([a, b], DEFAULT)
    gateway.ip("route add default via 198.18.0.1")
    lab.flow(a, provider, to=INTERNET).wait_delivering()
    gateway.ip("link set eth0 down")
    wait_gone([a, b], DEFAULT)


def test_a_default_route_is_offered_and_accepted_only_on_request(make_lab):
    lab = make_lab(line(3))
    willing, gateway, unwilling = lab.nodes
    provider = add_uplink(lab, gateway)
    start_each({willing: ACCEPT, gateway: 'redistribute = "0.0.0.0/0"', unwilling: ""})
    wait_via(willing, "198.18.0.0/24", gateway.address)
    assert not willing.route(DEFAULT)

    reload(gateway, 'announce_default = true\nannounce = ["128.0.0.0/1", "172.16.0.0/24"]')
    lab.flow(willing, provider, to=INTERNET).wait_delivering()
    wait_via(unwilling, "172.16.0.0/24", gateway.address)
    assert not unwilling.route(DEFAULT) and not unwilling.route("128.0.0.0/1")


def test_the_mesh_never_displaces_an_uplink_but_stands_in_for_it(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    own, other = add_uplink(lab, a, 0), add_uplink(lab, b, 1)
    a.ip("route del default")
    uplink = "default via 198.18.0.1 metric 20100"  # Worse than any that dsdvd installs.
    a.ip(f"route add {uplink}")
    start_each(
        {
            a: ACCEPT + 'announce_default = "if-uplink"',
            b: 'announce = ["0.0.0.0/0", "128.0.0.0/1", "172.16.0.0/24"]',
        }
    )
    wait_via(a, "172.16.0.0/24", b.address)
    direct, through_b = lab.flow(a, own, to=INTERNET), lab.flow(a, other, to=INTERNET)
    direct.wait_delivering()
    assert not through_b.received

    a.ip(f"route del {uplink}")
    through_b.wait_delivering()
    a.ip(f"route add {uplink}")
    direct.wait_delivering()
    wait_for(lambda: via(a, DEFAULT) == "198.18.0.1", "the mesh default to go")
    assert not a.route("128.0.0.0/1")


def test_a_network_with_no_way_to_it_is_not_sent_back_along_the_default(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    start_each({a: "announce_default = true", b: ACCEPT + 'announce = "192.168.5.0/24"'})
    wait_via(b, DEFAULT, a.address)
    wait_via(a, "192.168.5.0/24", b.address)
    answer = a.run("ping", "-nc1", "-W10", "192.168.5.9", check=False).stdout
    assert f"From {b.address} icmp_seq=1 Destination Host Unreachable" in answer


def test_a_default_route_in_another_table_leaves_the_nodes_own_lan_alone(make_lab):
    lab = make_lab(line(2))
    a, gateway = lab.nodes
    server, provider = add_lan(lab, a), add_uplink(lab, gateway)
    a.ip("rule add pref 1000 lookup 100")
    start_each({a: ACCEPT + "kernel_table = 100", gateway: "announce_default = true"})
    lab.flow(a, provider, to=INTERNET).wait_delivering()
    assert server.ping("192.168.5.1", timeout=10)
    a.daemon.stop()
    assert a.routes(table=100) == []


def test_ipv6_forwarding_keeps_an_uplink_learnt_from_router_advertisements(make_lab):
    lab = make_lab(line(2), family="ipv6")
    a, gateway = lab.nodes
    provider = lab.add_host("provider")
    lab.wire((gateway, "eth0", "2001:db8::2/64"), (provider, "eth0", "2001:db8::1/64"))
    provider.ip("address add 2001:db8:9::9/128 dev eth0", "route add fd00::/64 via 2001:db8::2")
    provider.set_sysctls({"net.ipv6.conf.all.forwarding": 1})

    def advertise(lifetime):
        with socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6) as sock:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
            everyone = ("ff02::1", 0, 0, socket.if_nametoindex("eth0"))
            sock.sendto(struct.pack("!BBHBBHII", 134, 0, 0, 64, 0, lifetime, 0, 0), everyone)

    provider.call(lambda: advertise(600))
    wait_for(lambda: gateway.route("::/0"), "the advertised uplink")
    start_each({a: ACCEPT, gateway: 'announce_default = "if-uplink"'})
    wait_for(lambda: a.ping("2001:db8:9::9"), "an answer through the uplink")

    provider.call(lambda: advertise(0))
    wait_gone([a], "::/0")
    provider.call(lambda: advertise(600))
    wait_for(lambda: a.route("::/0"), "the default route to return")
    gateway.daemon.stop()
    assert gateway.route("::/0")
    assert gateway.sysctl("net.ipv6.conf.eth0.accept_ra") == "1"
    assert gateway.sysctl("net.ipv6.conf.all.forwarding") == "0"
