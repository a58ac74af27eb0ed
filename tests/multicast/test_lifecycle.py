"""Stops, crashes, reloads and a changing host, at one end of a line of three."""

import re
import shlex
import socket
from pathlib import Path
from signal import SIGUSR2

import pytest

from dsdvd.lab import Lab, wait_for
from dsdvd.linux.frames import ProbeTap
from dsdvd.protocol.addresses import parse_address
from dsdvd.topology.generate import line
from tests.faults.tools import ask, assert_no_bug, running, status
from tests.multicast.programs import PATIENCE, Channel, copies_to, shown, traces

UNIT = (Path(__file__).parents[2] / "systemd/dsdvd.service").read_text()
ON = 'multicast = ["ros2", "ff05::1:3"]\n'


@pytest.fixture(scope="module")
def lab():
    with Lab(line(3), family="dual") as lab:
        yield running(lab, config=ON)
        assert_no_bug(lab)


@pytest.fixture
def channel(lab):
    """The first node's datagrams reach both others."""
    a, b, c = lab.nodes
    if not a.daemon.running:
        a.start(config=ON)
    with Channel("239.255.0.1") as channel:
        channel.listen(b, c)
        channel.deliver(a, b, c)
        yield channel


def reload(node, config):
    node.daemon.config_path.write_text(config)
    return ask(node, "reload").result


def taps(node):
    return node.run("tc", "filter", "show", "dev", "wlan0", "egress").stdout.count("dsmc")


def test_a_copy_is_no_sign_that_its_source_is_in_range(lab, channel):
    a, _, c = lab.nodes
    tap = c.call(lambda: ProbeTap("wlan0", parse_address(c.address), 26269))
    with tap.socket:
        mac = bytes.fromhex(lab.air.radios[a].mac.replace(":", ""))
        tap.watch([mac])
        channel.deliver(a, c)
        assert mac not in {frame.mac for frame in tap.read()}


def test_a_reload_turns_it_off_and_on(lab, channel):
    a, b, c = lab.nodes
    with Channel("239.255.0.1") as back:
        back.listen(a)
        back.deliver(c, a)
        reload(a, "")
        wait_for(lambda: not traces(a), "the kernel to be as it was", PATIENCE)
        wait_for(lambda: a.address not in dict(copies_to(c)).values(), "a farewell", PATIENCE)
        wait_for(lambda: a.address not in shown(c, back.group)["listeners"], "the same", PATIENCE)
        channel.deliver(a, b)
        reload(a, 'multicast = "239.7.7.7"')
        wait_for(lambda: shown(a, "239.7.7.7")["state"] == "carried", "another group", PATIENCE)
        reload(a, ON)
        channel.deliver(a, b, c)
        back.deliver(c, a)
    assert "239.7.7.7" not in str(traces(a))


def test_the_kernel_goes_on_through_a_restart(lab, channel):
    a, b, c = lab.nodes
    before = sorted(copies_to(a)), a.run("ip", "-o", "link", "show", "dsmc4").stdout
    a.daemon.stop(SIGUSR2)
    channel.deliver(a, b, c)
    a.start(config=ON)
    wait_for(lambda: shown(a, channel.group).get("listeners") == [b.address, c.address], "both")
    assert (sorted(copies_to(a)), a.run("ip", "-o", "link", "show", "dsmc4").stdout) == before
    data = channel.deliver(a, b, c)
    channel.deliver(a, b, c)
    assert channel.sources(c, data) == [a.address]


def test_a_crash_gives_multicast_back_to_the_radio(lab, channel):
    a, b, _ = lab.nodes
    a.daemon.kill()
    wait_for(lambda: not taps(a), "the guard to act", PATIENCE)
    a.run("bridge", "fdb", "del", "01:00:5e:7f:00:01", "dev", "dsmc4", "dst", b.address)
    channel.deliver(a, b)
    a.start(config="")
    wait_for(lambda: not traces(a), "the next daemon to clear up", PATIENCE)
    a.daemon.stop()


def test_the_service_does_that_if_the_guard_is_gone_too(lab, channel):
    a = lab.nodes[0]
    a.daemon.stop(SIGUSR2)
    script = next(s for s in re.findall(r"^ExecStopPost=-(.*)", UNIT, re.M) if "egress" in s)
    for result, left in (("success", True), ("signal", False)):
        a.run("env", f"SERVICE_RESULT={result}", *shlex.split(script.replace("$$", "$")))
        assert bool(taps(a)) == left


def test_a_stop_leaves_the_owners_qdiscs_and_filters_and_nothing_else(lab, channel):
    a, b, c = lab.nodes
    own = "filter add dev wlan0 ingress pref 5 u32 match u32 0 0 classid 1:1"
    a.run("tc", "-batch", "-", input=f"qdisc add dev wlan0 root handle 1: htb\n{own}\n")
    channel.deliver(a, b, c)
    a.daemon.stop()
    (left,) = traces(a)
    assert "clsact" in left and not taps(a)
    assert "pref 5" in a.run("tc", "filter", "show", "dev", "wlan0", "ingress").stdout
    a.run("tc", "-batch", "-", input="qdisc del dev wlan0 root\nqdisc del dev wlan0 clsact\n")


def test_an_ingress_qdisc_in_the_way_is_named_and_routing_goes_on(lab):
    a, b, c = lab.nodes
    a.daemon.stop()
    a.run("tc", "qdisc", "add", "dev", "wlan0", "ingress")
    a.start(config=ON)
    wait_for(lambda: "has an ingress qdisc" in str(status(a)["failing"]), "the cause", PATIENCE)
    lab.wait_routed()
    with Channel("239.255.0.1") as channel:
        channel.listen(b, c)
        channel.deliver(a, b)
        a.run("tc", "qdisc", "del", "dev", "wlan0", "ingress")
        reload(a, ON)
        channel.deliver(a, c)


def test_what_is_taken_away_comes_back(lab, channel):
    a, b, c = lab.nodes
    a.run("tc", "qdisc", "del", "dev", "wlan0", "clsact")
    a.ip("link delete dsmc4")
    channel.deliver(a, b, c)
    lab.air.detach(a)
    lab.air.attach(a, "wlan0", "10.0.0.1/24", "fd00::1/64")
    channel.deliver(a, b, c)
    channel.deliver(a, c, interface=None)


def test_nothing_crosses_to_or_from_an_uplink(lab, channel):
    a, b, c = lab.nodes
    outside = lab.add_host("outside")
    lab.wire((a, "eth0", "198.18.0.2/24"), (outside, "eth0", "198.18.0.1/24"))
    a.ip("route add default via 198.18.0.1")
    with Channel("239.255.0.1", channel.port) as beside, outside.socket() as catcher:
        beside.listen(outside, interface="eth0")
        channel.listen(a)
        with a.socket() as member:  # So the node takes the group in by both interfaces.
            request = socket.inet_aton(channel.group) + socket.inet_aton("198.18.0.2")
            member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
            foreign = channel.deliver(outside, a, interface="eth0")
        ours = [channel.deliver(c, a), channel.deliver(a, c, interface=None)]
        assert channel.sources(c, foreign) == []

        # Even a copy whose route leads out of the uplink does not go there.
        outside.ip(f"address add {c.address}/32 dev lo")
        catcher.bind((c.address, 26276))
        catcher.settimeout(PATIENCE)
        a.ip(f"route add {c.address} via 198.18.0.1 metric 1")
        channel.deliver(a, b)
        assert c.address in [to for _, to in copies_to(a)]
        with a.socket() as sock:
            sock.sendto(b"plain", (c.address, 26276))
        assert catcher.recv(99) == b"plain"
        assert [beside.sources(outside, data) for data in ours] == [[], []]
