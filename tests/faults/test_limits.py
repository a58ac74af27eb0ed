"""At a limit, what works is kept and the newcomer is refused."""

import contextlib
import socket

import pytest

from dsdvd.client.control import CommandError
from dsdvd.daemon.control.commands import ControlServer
from dsdvd.lab import wait_for
from dsdvd.protocol.addresses import make_destination as offered
from dsdvd.protocol.addresses import parse_address, parse_prefix
from dsdvd.protocol.messages import Packet, Record, Update
from dsdvd.topology.generate import line, ring
from dsdvd.topology.model import Link, Topology
from dsdvd.wire.native import NativeCodec
from tests.faults.tools import (
    Stranger,
    ask,
    assert_lossless,
    assert_no_bug,
    counter,
    flowing,
    ours,
    running,
    status,
    wait_event,
)
from tests.gateway.networks import reload
from tools.bench.feeder import Feeder


def test_neighbors(make_lab):
    lab = make_lab(Topology(list("habc"), [Link(0, n) for n in (1, 2, 3)]), addressing="/32")
    hub, a, b, late = lab.nodes
    running(lab, nodes=[hub, a, b], config="max_neighbors = 2")
    flow = flowing(lab, a, b)
    late.start()
    wait_event(hub, "limit_reached", limit="neighbors")
    assert ours(hub) == {a.address, b.address}
    reload(hub, "max_neighbors = 3")
    lab.wait_routed()
    assert_lossless(flow)


def test_destinations(make_lab):
    lab = make_lab(line(3), addressing="/32")
    a, b, far = lab.nodes
    running(lab, nodes=[a, b], config="max_destinations = 50")
    flow = flowing(lab, b, a)
    with Feeder(far) as feeder:
        wait_for(lambda: far.address in ours(a), "the feeder")
        feeder.offer(parse_address("10.64.0.0") + n for n in range(500))
        wait_event(b, "limit_reached", limit="destinations")
        wait_for(lambda: counter(b, "destinations_refused") >= 453, "the rest to be refused")
        wait_for(lambda: len(ours(b)) == 49, "the table to fill, with the node itself")
        assert ours(b) >= {a.address, far.address}
    assert_lossless(flow)


def test_requests(make_lab):
    """A cut leaves b needing fresh numbers for several nodes at once. They come in turn."""
    lab = make_lab(ring(6), addressing="/32")
    a, b, c, *_ = lab.nodes
    c.ip(*(f"address add 10.0.1.{n}/32 dev wlan0" for n in range(20)))
    lab.start(nodes=[node for node in lab.nodes if node is not b])
    b.start(config="max_requests = 4")
    lab.wait_routed()
    wait_for(lambda: len(ours(b)) == 25, "every address")
    kept, moved = flowing(lab, b, a), flowing(lab, b, c)
    lab.air.cut(b, c)
    wait_event(b, "limit_reached", limit="requests")
    moved.wait_delivering()
    wait_for(lambda: list(b.next_hops().values()) == [a.address] * 25, "every route to move")
    assert_lossless(kept)


def test_queued_bytes(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    b.ip("link set wlan0 down")
    a.start(config="queue_bytes = 3000")
    flow = lab.flow(a, b, rate=0, size=972)
    flow.send(5)
    wait_for(lambda: counter(a, "queue_refused") == 2, "two packets to be refused")
    assert ask(a, "queue").result["bytes"] == 3000
    b.ip("link set wlan0 up")
    b.start()
    wait_for(lambda: len(flow.received) == 3, "the first three")
    assert flow.received == [0, 1, 2]


def test_stuck_control_clients_fill_their_places_and_harm_nothing(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    running(lab, nodes=[a, b])
    with contextlib.ExitStack() as stack:
        for number in range(ControlServer.max_clients):
            client = stack.enter_context(socket.socket(socket.AF_UNIX))
            client.connect(str(b.daemon.socket_path))
            client.send(b'{"command": "monitor"}\n' if number < 8 else b'{"command": "sta')
        with pytest.raises(CommandError, match="too many"):
            status(b)
        c.start()
        flowing(lab, a, c)

        def answers():
            with contextlib.suppress(CommandError):
                return status(b)

        wait_for(answers, "the silent clients to lose their places")
        assert b.daemon.stop() == 0
    assert_no_bug(lab)


def test_martians_and_our_own_addresses_are_never_installed(make_lab):
    """With /32s and no mesh range, in the profile that believes a single datagram."""
    lab = make_lab(line(2), addressing="/32")
    node, other = lab.nodes
    lab.wire((node, "eth0", "192.168.1.1/24"), (lab.add_host("lan"), "eth0", "192.168.1.2/24"))
    node.ip("link add off0 type veth peer name off1", "address add 172.16.0.1/24 dev off0")
    node.start("--profile", "classic", config="accept_default = true")
    hosts = ["0.0.0.0", "0.1.2.3", "127.0.0.1", "127.9.9.9", "224.0.0.1", "239.1.1.1", "240.0.0.1"]
    hosts += ["255.255.255.255", node.address, "192.168.1.1", "192.168.1.255", "192.168.1.2"]
    hosts += ["172.16.0.1"]  # Still ours, though its interface is down.
    networks = ["127.0.0.0/8", "224.0.0.0/4", "0.0.0.0/8", "192.168.0.0/16", "10.0.0.0/8"]
    origin = parse_address(other.address)
    destinations = [*map(parse_address, hosts)]
    destinations += [offered(parse_prefix(text), origin) for text in networks + hosts]

    def send(stranger, source, destination):
        packet = Packet(7, 1, True, [Update([Record(destination, 100, 0, 0)])])
        for datagram in NativeCodec(4).encode(packet, 1400):
            stranger.send(source, datagram)

    with Stranger(other) as stranger:
        for destination in [origin, *destinations]:
            send(stranger, other.address, destination)
        for source in ("127.0.0.1", "240.0.0.1"):
            send(stranger, source, parse_address("10.0.0.66"))
        send(stranger, other.address, offered(parse_prefix("192.0.2.0/24"), origin))
    wait_for(lambda: ours(node) >= {other.address, "192.0.2.0/24"}, "the two good records")
    assert ours(node) == {other.address, "192.0.2.0/24"}
    assert_no_bug(lab)
