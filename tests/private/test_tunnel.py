"""One private mesh of real daemons, with an eavesdropper on every radio throughout.

laptop -- a ---- b ---- c ---- d      c and d are gateways, and c offers a LAN.
"""

import contextlib
import json
import os
import socket
from collections import Counter
from functools import partial
from ipaddress import IPv4Interface, ip_interface
from itertools import product
from signal import SIGKILL, SIGTERM, SIGUSR2
from types import SimpleNamespace

import pytest

from dsdvd.host import dnsmasq, ruleset
from dsdvd.host.choices import Port
from dsdvd.host.networks import Networks
from dsdvd.host.roles import Roles
from dsdvd.lab import Daemon, Lab, tcp_transfer, wait_for
from dsdvd.lab.private import PrivateMesh
from dsdvd.topology.generate import line
from tests import debian
from tests.doctor.diagnosis import DEAF, connects, faults, wait_fault
from tests.gateway import networks
from tests.gateway.networks import ACCEPT, GATEWAY, INTERNET, LAN, SERVER
from tests.private.air import Capture, reaches, refusing, status, tell, waiting

PATIENT = "queue_time = 600\n"
SABOTAGE = """
import sys
if sys.argv[0].endswith("dsdvd"):
    from dsdvd.daemon.private.tunnel import Tunnel
    Tunnel._after_turn = lambda self: 1 / 0
"""


@pytest.fixture(scope="module")
def world():
    with Lab(line(4), family="dual") as lab:
        a, b, c, d = lab.nodes
        providers = [networks.add_uplink(lab, node, at) for at, node in enumerate((c, d))]
        server, laptop = networks.add_lan(lab, c), lab.add_host("laptop")
        lab.wire((a, "eth0", "192.168.77.1/24"), (laptop, "eth0", "192.168.77.9/24"))
        laptop.ip("route add default via 192.168.77.1")
        port = Port("eth0", IPv4Interface("192.168.77.1/24"))
        roles = Roles(("wlan0",), ports=(port,), private=True)
        own = Networks({"wlan0": [ip_interface(a.address)]})
        a.run("nft", "-f", "-", input=ruleset.render(roles, own, answers_mesh=False))
        for gateway in (c, d):
            networks.masquerade(gateway)
        d.ip("route del default")  # Until the other fails, lest it be chosen by chance.
        mesh, capture = PrivateMesh(lab), Capture(lab.nodes)
        configs = {
            a: PATIENT + ACCEPT + 'clients = ["eth0"]\n',
            b: ACCEPT,
            c: GATEWAY + ACCEPT + f'announce = ["{LAN}"]\n',
            d: GATEWAY + 'name = "shed"\n',
        }
        no_keys = contextlib.ExitStack()  # Between a and b, until the first test lets them.
        for one, other in ((a, b), (b, a)):
            for header, source in (("ip", other.address), ("ip6", other.address6)):
                no_keys.enter_context(refusing(one, f"{header} saddr {source} tcp dport 26270"))
        mesh.start(configs)
        lab.wait_routed(timeout=120)
        yield SimpleNamespace(**locals())
        capture.close()
        no_keys.close()


@pytest.fixture(autouse=True)
def nothing_is_heard_in_the_clear(world):
    yield
    world.capture.assert_private()


def start(world, node, **options):
    node.start(config=world.mesh.config(node) + world.configs[node], **options)


def test_five_packets_wait_for_the_keys_and_the_owner_is_told_why(world):
    a, b = world.a, world.b
    with world.no_keys:
        flow = world.lab.flow(a, b, 0)
        flow.send(8)
        wait_for(lambda: waiting(a).get(b.address) == 5, "a full queue")
        reason = f"No tunnel to {b.address}"
        wait_for(lambda: reason in a.daemon.ctl("show", "status").stdout, "a reason")
        wait_fault(a, "peer", "it is not private, or its dsdvd is stopped", *DEAF)
    wait_for(lambda: flow.received, "the packets that waited")
    reaches(a, b)
    # The daemon's own questions may have taken places in the queue.
    assert set(flow.stop(0).received) <= {0, 1, 2, 3, 4}
    assert b.address not in [one["address"] for one in status(a)["private"]["unreached"]]


def test_nodes_networks_and_clients_reach_each_other_and_relays_read_nothing(world):
    a, d, laptop = world.a, world.d, world.laptop
    assert reaches(a, d) == a.address
    assert reaches(a, d, d.address6) == a.address6
    assert reaches(world.server, a) == SERVER
    assert reaches(laptop, d) == reaches(laptop, world.server) == a.address
    for source, sink, to in ((a, d, d.address6), (laptop, world.server, SERVER)):
        assert tcp_transfer(source, sink, 100_000, to=to).bytes == 100_000
    whole = ("ping", "-c1", "-W5", "-Mwant", "-s1472", SERVER)
    wait_for(lambda: not laptop.run(*whole, check=False).returncode, "a full-size ping")
    wait_for(lambda: not a.daemon.ctl("trace", d.address, check=False).returncode, "a trace")
    assert "wireguard" in world.capture.assert_private()


def test_names_the_map_and_history_are_asked_for_inside_it(world):
    def ask(*command):
        return json.loads(world.a.daemon.ctl(*command, "--json").stdout)

    def mapped():
        nodes = ask("map")["nodes"]
        return all(node["properties"]["answered"] for node in nodes) and nodes

    nodes = wait_for(mapped, "every node to answer")
    assert len(nodes) == 4 and "shed" in [node["label"] for node in nodes]
    starts = wait_for(lambda: ask("history", "shed")["events"], "its history")
    assert world.d.address in [event["address"] for event in starts if event["type"] == "started"]


def test_a_gateway_answers_dns_by_udp_and_tcp(world):
    c = world.c
    debian.overlay(c, debian.unpacked("dnsmasq-base", "isc-dhcp-client"))
    roles = Roles(("wlan0",), uplink="eth0", private=True)
    (c.directory / "dns.conf").write_text(dnsmasq.render(roles, 53) + "no-resolv\n")
    server = Daemon(c, c.directory, ["env", "dnsmasq", "-d", "-C", c.directory / "dns.conf"])
    query = bytes.fromhex("123401000001000000000000") + b"\4barn\4mesh\0\0\1\0\1"

    def is_answered(kind, address):
        with contextlib.suppress(OSError), world.a.socket(kind, 4 + 2 * (":" in address)) as sock:
            sock.settimeout(2)
            sock.connect((address, 53))
            sock.send(len(query).to_bytes(2) * (kind == socket.SOCK_STREAM) + query)
            return query[12:] in sock.recv(512)

    for way in product((socket.SOCK_DGRAM, socket.SOCK_STREAM), (c.address, c.address6)):
        wait_for(partial(is_answered, *way), f"an answer by {way}")
    server.stop()


def test_shapings_probes_are_answered_outside_the_tunnel(world):
    for neighbor in (world.b.address, world.b.link_locals[0]):
        probe = ("ping", "-c1", "-W2", "-s0", "-Q0xc0", "-Iwlan0", neighbor)
        wait_for(lambda: not world.a.run(*probe, check=False).returncode, "an answer")  # noqa: B023


def test_an_address_that_is_added_later_works(world):
    a, d = world.a, world.d
    a.ip("address add fd00::a1/64 dev wlan0 preferred_lft 0")
    reaches(d, a, "fd00::a1")
    wait_for(lambda: connects(d, a, "fd00::a1", timeout=2), "its answers to be let in")


def test_a_member_cannot_pose_as_another(world):
    """Not even the gateway, from which every other source is taken."""
    a, c = world.a, world.c
    reaches(a, world.providers[0], INTERNET)
    with a.socket() as receiver:
        receiver.bind(("", 7000))
        receiver.settimeout(1)

        def first_to_arrive():
            for source in (world.b.address, "10.0.0.200", "198.51.100.7"):
                with c.socket() as sender:
                    sender.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
                    sender.bind((source, 0))
                    sender.sendto(b"?", (a.address, 7000))
            with contextlib.suppress(TimeoutError):
                return receiver.recvfrom(9)[1][0]

        assert wait_for(first_to_arrive, "a packet") == "198.51.100.7"


@pytest.mark.parametrize("address", ["10.0.0.99", "10.0.0.1"], ids=["own", "borrowed"])
def test_a_stranger_reaches_nothing(world, address):
    lab, c = world.lab, world.c
    stranger = lab.add_host("stranger")
    lab.air.attach(stranger, "wlan0", f"{address}/32")
    lab.air.link(stranger, c)
    mac = c.run("cat", "/sys/class/net/wlan0/address").stdout.strip()
    stranger.ip(
        f"route add default via {c.address} dev wlan0 onlink",
        f"neighbor add {c.address} lladdr {mac} dev wlan0",
    )
    hosts = [(c, c.address), (world.d, world.d.address), (world.server, SERVER)]
    hosts.append((world.providers[0], INTERNET))
    taps = {to: host.call(_tcp_and_udp) for host, to in hosts}
    world.capture.assert_private()
    for to in taps:
        # The ports that the radio is open to are no way in either.
        _knock(stranger, socket.SOCK_DGRAM, 26272, to, 7001)
        for source_port in (0, 26269, 26270):
            _knock(stranger, socket.SOCK_STREAM, source_port, to, 7001)
    _knock(stranger, socket.SOCK_DGRAM, 0, SERVER, 26272)
    _knock(stranger, socket.SOCK_DGRAM, 0, INTERNET, 26272)
    for host, to in hosts:  # These come after, by the same way.
        reaches(world.a, host, to)
    for to, sockets in taps.items():
        ports = {port for sock in sockets for port in _ports_reached(sock)}
        assert ports and 7001 not in ports and (to.startswith("10.") or 26272 not in ports)
    lab.air.detach(stranger)
    heard = [packet for kind, packet in world.capture.take() if kind == "clear"]
    assert heard and all(int.from_bytes(packet[22:24]) in (7001, 26272) for packet in heard)


def _tcp_and_udp():
    """Raw sockets get what has passed the firewall."""
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    return [socket.socket(socket.AF_INET, kind, protocol) for protocol in (6, 17)]


def _knock(host, kind, source_port, to, port):
    with host.socket(kind) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(("", source_port))
        sock.setblocking(False)
        sock.connect_ex((to, port))
        if kind == socket.SOCK_DGRAM:
            sock.send(b"let me in")


def _ports_reached(sock):
    with sock:
        try:
            while True:
                yield int.from_bytes(sock.recv(99)[22:24])
        except BlockingIOError:
            return


def test_the_doctor_is_content_until_the_firewall_is_gone(world):
    c = world.c

    def is_content():
        found = faults(c, *DEAF)
        assert "private" not in found.get("exposure", {}).get("message", "")
        return found.keys().isdisjoint({"firewall", "routes", "private", "peer"})

    wait_for(is_content, "a clean report")
    c.run("nft", "flush", "chain", "inet", "dsdvd_private", "arriving")
    assert faults(c, *DEAF)["exposure"]["cure"] == "sudo dsdvd-host seal"
    world.mesh.seal(c)


def test_the_default_route_moves_to_the_other_gateway(world):
    assert reaches(world.laptop, world.providers[0], INTERNET) == "198.18.0.2"
    world.d.ip("route add default via 198.18.1.1")
    world.c.ip("route del default")
    assert reaches(world.laptop, world.providers[1], INTERNET) == "198.18.1.2"


def test_the_tunnel_outlasts_a_restart(world):
    a = world.a
    before = status(a)["private"]["peers"]
    a.daemon.stop(SIGUSR2)
    reaches(world.laptop, world.server)
    start(world, a)
    peers = wait_for(lambda: status(a)["private"]["peers"], "the tunnel")
    assert [one["address"] for one in peers] == [one["address"] for one in before]
    reaches(world.laptop, world.providers[1], INTERNET)
    assert a.daemon.events("peer_added") == []


@pytest.mark.parametrize("end", [SIGKILL, SIGTERM], ids=["killed", "stopped"])
def test_nothing_leaves_in_the_clear_without_a_daemon_or_while_it_starts(world, end):
    a, b = world.a, world.b

    def tell_everyone():
        for to in (b.address, b.address6, "10.0.0.77", SERVER, "10.0.0.255", "255.255.255.255"):
            tell(a, to)
            tell(world.laptop, to)
        for to in ("224.0.0.251", "ff02::1", b.address, b.link_locals[0]):
            tell(a, to, by="wlan0")

    reaches(b, a)  # So each has the other's present key.
    a.daemon.stop(end)
    tell_everyone()
    if end == SIGTERM:
        wait_for(lambda: connects(b, a, timeout=2), "its owner to get in from next door")
    else:
        a.ip("link del wg-dsdvd")  # As a reboot does. The others still have its old key.
    tell_everyone()
    start(world, a, wait=False)
    wait_for(lambda: tell_everyone() or a.daemon.events("tunnel_up"), "the tunnel", interval=0.2)
    reaches(world.d, a)


def test_a_lost_handshake_is_repeated_by_both_ends(world):
    a, d = world.a, world.d
    sent = Counter()

    def repeated():
        sent.update(packet[28:] for packet in world.capture.sent_by(a, d) if packet[28] in (1, 2))
        return {message[0] for message, times in sent.items() if times > 1} == {1, 2}

    with refusing(world.b, "udp dport 26272 udp length 100", "drop", "forward"):  # Responses.
        a.ip("link del wg-dsdvd")  # The daemon makes another.
        wait_for(lambda: tell(a, d.address) and repeated(), "both kinds to be repeated")
    reaches(a, d)


def test_routing_goes_on_when_the_tunnel_fails_within_its_turn(world):
    a, b = world.a, world.b
    (b.directory / "sitecustomize.py").write_text(SABOTAGE)
    b.daemon.stop(SIGUSR2)
    start(world, b, env={**os.environ, "PYTHONPATH": str(b.directory)})
    wait_for(lambda: b.daemon.events("task_failed"), "the tunnel to fail")
    wait_for(lambda: status(b)["neighbors"]["up"] == 4, "its neighbours")
    reaches(a, world.c)
    assert b.daemon.running and not b.daemon.events("internal_error")


def test_an_expelled_peer_is_dropped_though_it_still_has_a_route(world):
    a, d = world.a, world.d
    reaches(d, a)
    world.mesh.expel(d)
    wait_for(lambda: a.daemon.events("peer_removed"), "the peer to go")
    with a.socket() as receiver:
        receiver.bind(("", 7002))
        receiver.setblocking(False)
        wait_for(lambda: f"{d.address} dev wg" not in a.ip("route show table 26272"), "its route")
        tell(d, a.address, 7002)
        reaches(world.c, a)
        with pytest.raises(BlockingIOError):
            receiver.recv(99)
