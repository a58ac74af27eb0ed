"""The harness itself, with no daemons: every other result depends on it."""

import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from dsdvd.lab import Counts, LabError, RouteWatch, tcp_transfer, wait_for
from dsdvd.lab.traffic import bound_socket
from dsdvd.topology.generate import line


def test_only_linked_nodes_hear_each_other_and_a_cut_is_silent(make_lab):
    lab = make_lab(line(3), family="dual")
    a, b, c = lab.nodes
    assert a.ping(b, 10) and c.ping(b.address6, 10)
    assert not a.ping(c, 0.2)
    lab.air.cut(a, b)
    assert not a.ping(b, 0.2)
    assert "LOWER_UP" in a.ip("link show wlan0")
    lab.air.set_links([(a, c)])
    assert a.ping(c, 10)
    assert not c.ping(b, 0.2)


def share_delivered(source, sink, host):
    arrived = 0
    with source.socket() as sender, bound_socket(sink) as receiver:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        receiver.settimeout(0.05)
        for _ in range(20):
            for _ in range(100):
                sender.sendto(b"x", (host, receiver.getsockname()[1]))
            with pytest.raises(TimeoutError):
                while receiver.recv(1):
                    arrived += 1
    return arrived / 2000


def test_loss_is_per_direction_and_kinder_to_unicast(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    a.ip(f"neighbor add {b.address} lladdr {lab.air.radios[b].mac} dev wlan0")
    lab.air.link(a, b, 0.7, 0)
    assert share_delivered(a, b, "10.0.0.255") == pytest.approx(0.3, abs=0.06)
    assert share_delivered(a, b, b.address) == pytest.approx(1 - 0.7**4, abs=0.06)
    assert share_delivered(b, a, "10.0.0.255") == 1


def test_frames_are_counted_with_their_headers(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    flow = lab.flow(a, b, rate=0, size=100)
    flow.send(3)
    wait_for(lambda: flow.received == [0, 1, 2], "the datagrams")
    assert lab.air.sent("data") == {a: Counts(3, 3 * (14 + 20 + 8 + 100)), b: Counts()}
    assert lab.air.sent("discovery")[b] == Counts(1, 42)


def test_delay_and_rate_limits_slow_traffic(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    lab.air.limit_rate(a, 4_000_000)
    assert tcp_transfer(a, b, 200_000).bits_per_second < 4_100_000
    lab.air.link(a, b, delay=0.1, jitter=0.05)
    flow = lab.flow(a, b, rate=200)
    flow.wait_delivering(50)
    flow.stop(linger=10)
    assert flow.received == list(range(flow.sent))
    assert all(got - sent >= 0.05 for sent, got in zip(flow.sent_at, flow.received_at, strict=True))


def test_a_flow_reports_its_loss_and_outage(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    flow = lab.flow(a, b)
    flow.wait_delivering()
    lab.air.cut(a, b)
    wait_for(lambda: len(flow.lost) > 26, "half a second of loss")
    lab.air.link(a, b)
    flow.wait_delivering()
    lost = flow.stop().lost
    assert lost == list(range(lost[0], lost[-1] + 1))
    assert flow.outage >= 0.45


def test_a_watch_sees_a_route_that_has_gone_again(make_lab):
    (node,) = make_lab(line(1)).nodes
    with RouteWatch([node]) as watch:
        node.ip("route add 10.0.0.9 dev wlan0", "route delete 10.0.0.9")
        assert watch.changes() == 2


def test_a_loop_is_not_a_path(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    a.ip(f"route add {c.address} via {b.address}")
    b.ip(f"route add {c.address} via {a.address}")
    assert lab.path(a, c) is None
    b.ip(f"route replace {c.address} dev wlan0")
    assert lab.path(a, c) == [a, b, c]


def test_a_mesh_beyond_the_address_plan_is_refused(make_lab):
    with pytest.raises(LabError, match="254"):
        make_lab(line(255))


OWNER = """
import sys
from dsdvd.lab import Lab
from dsdvd.topology.generate import line
with Lab(line(2)) as lab:
    print(lab.nodes[0].spawn("sleep", 300).pid, lab.directory, flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_everything_ends_with_its_owner(number):
    interfaces = socket.if_nameindex()
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", OWNER], text=True, **pipes) as owner:
        pid, directory = owner.stdout.readline().split()
        namespace = Path(f"/proc/{pid}/ns/net")
        assert namespace.exists() and Path(directory).exists()
        assert socket.if_nameindex() == interfaces
        owner.send_signal(number)
    wait_for(lambda: not namespace.exists(), "the program in the lab to end")
    wait_for(lambda: not Path(directory).exists(), "the lab's files to go")
