"""The qdiscs and their guard, in the real kernel."""

import json
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from dsdvd.daemon.shaping import shaper
from dsdvd.daemon.shaping.qdisc import Qdisc
from dsdvd.lab import Lab, wait_for
from dsdvd.lab.traffic import bound_socket
from dsdvd.topology.generate import line

UNIT = Path(__file__).parents[2] / "systemd/dsdvd.service"
SMALL, URGENT, BULK, UNLIMITED = "d5d:10", "d5d:11", "d5d:12", None
MARKS = {4: (socket.IPPROTO_IP, socket.IP_TOS), 6: (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)}
READ_MARKS = {4: socket.IP_RECVTOS, 6: socket.IPV6_RECVTCLASS}


@pytest.fixture(scope="module")
def lab():
    with Lab(line(2), family="dual") as lab:
        yield lab


@pytest.fixture
def qdisc(lab):
    node = lab.nodes[0]
    qdisc = node.call(lambda: Qdisc(socket.if_nametoindex("wlan0")))
    yield qdisc
    qdisc.close()
    node.run("tc", "qdisc", "del", "dev", "wlan0", "root", check=False)


def qdiscs(node):
    return json.loads(node.run("tc", "-s", "-j", "qdisc", "show", "dev", "wlan0").stdout)


def kind(node):
    return qdiscs(node)[0]["kind"]


@pytest.mark.parametrize("version", [4, 6])
def test_packets_are_sorted_by_size_and_mark_and_keep_their_marks(lab, qdisc, version):
    a, b = lab.nodes
    address = b.address if version == 4 else b.address6
    assert a.ping(address, 5)
    assert qdisc.install(1e6)
    with a.socket(version=version) as sender, bound_socket(b, version=version) as receiver:
        receiver.setsockopt(MARKS[version][0], READ_MARKS[version], 1)
        receiver.settimeout(10)
        for size, mark, expected in [
            (200, 0, SMALL),
            (300, 0, BULK),
            (1400, 0x28, BULK),
            (1400, 0xB8, URGENT),
            (1400, 0x80, URGENT),
            (1400, 0x10, URGENT),
            (1400, 0xC0, UNLIMITED),
        ]:
            before = {leaf["parent"]: leaf["bytes"] for leaf in qdiscs(a)[1:]}
            sender.setsockopt(*MARKS[version], mark)
            sender.sendto(bytes(size), (address, receiver.getsockname()[1]))
            assert receiver.recvmsg(1, 64)[1][0][2][0] == mark
            used = [q["parent"] for q in qdiscs(a)[1:] if q["bytes"] > before[q["parent"]] + size]
            assert used == [expected] * bool(expected), (size, mark)


def test_a_small_packet_overtakes_those_that_the_limit_holds(lab, qdisc):
    a, b = lab.nodes
    assert a.ping(b, 5)
    assert qdisc.install(1e6)
    assert qdisc.limit(8000)
    with a.socket() as sender, bound_socket(b) as receiver:
        receiver.settimeout(10)
        for size in [1400] * 40 + [100]:
            sender.sendto(bytes(size), (b.address, receiver.getsockname()[1]))
        assert 100 in (len(receiver.recv(2000)) for _ in range(12))
    assert next(leaf for leaf in qdiscs(a) if leaf.get("parent") == BULK)["drops"] > 10


def test_an_owners_qdisc_is_neither_replaced_nor_removed(lab, qdisc):
    node = lab.nodes[0]
    assert qdisc.install(1e6)
    node.run("tc", "qdisc", "replace", "dev", "wlan0", "root", "handle", "1:", "htb")
    assert not qdisc.limit(2e6)
    assert not qdisc.install(1e6)
    qdisc.close()
    node.run(*after_stop())
    assert [(q["kind"], q["handle"]) for q in qdiscs(node)] == [("htb", "1:")]


def test_the_guard_lifts_the_limit_of_a_daemon_that_is_stuck(lab, qdisc, monkeypatch):
    node = lab.nodes[0]
    monkeypatch.setattr(shaper, "_SILENCE", 1)
    assert qdisc.install(1e6)
    watching = node.call(lambda: shaper.guard_limit("wlan0"))
    assert watching.reassure()
    wait_for(lambda: kind(node) == "noqueue", "the limit to be lifted")
    wait_for(lambda: not watching.reassure(), "the guard to be missed")
    watching.close()


def test_the_service_lifts_a_limit_that_is_left_behind(lab, qdisc):
    assert qdisc.install(1e6)
    lab.nodes[0].run(*after_stop())
    assert kind(lab.nodes[0]) == "noqueue"


def after_stop():
    command = re.search(r"^ExecStopPost=-(.*)", UNIT.read_text(), re.M)[1]
    return shlex.split(command.replace("$$", "$"))


def test_a_qdiscs_options_are_not_decoded_even_once_pyroute2_has_used_its_own_class():
    script = (
        "from dsdvd.daemon.shaping.root import _Outline, tcmsg; tcmsg(); outline = _Outline();"
        "print(outline.valid_nla('TCA_KIND'), outline.valid_nla('TCA_OPTIONS'))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True False\n"
