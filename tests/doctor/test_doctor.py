"""The doctor finds real faults among real daemons."""

import signal
import socket

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from dsdvd.wire.keys import generate_key
from dsdvd.wire.native import MAGIC, VERSION, NativeCodec
from tests.doctor.diagnosis import BRISK, DEAF, POWERLESS, faults, wait_fault

LISTEN = ("--listen", "1")


def key_file(node):
    path = node.directory / "mesh.key"
    path.touch(0o600)
    path.write_text(generate_key())
    return path


def routed_pair(make_lab, **options):
    lab = make_lab(line(2), **options)
    lab.start(config=BRISK)
    lab.wait_routed()
    return lab, *lab.nodes


def test_a_healthy_node_with_and_without_root(make_lab):
    _, a, _ = routed_pair(make_lab, family="dual")
    wait_for(lambda: not faults(a, *LISTEN), "a clean report")
    assert a.daemon.ctl("doctor").stdout.endswith("0 problems, 0 warnings\n")
    without_root = faults(a, *LISTEN, prefix=POWERLESS)
    assert {check: one["level"] for check, one in without_root.items()} == {
        "firewall": "unknown",
        "air": "unknown",
    }


def test_sysctls_that_the_daemon_cannot_set(make_lab):
    node = make_lab(line(2)).nodes[0]
    right = ("wlan0.accept_redirects", "wlan0.send_redirects", "all.send_redirects")
    node.set_sysctls({f"net.ipv4.conf.{key}": 0 for key in right})
    node.set_sysctls({"net.ipv4.conf.all.rp_filter": 1})
    node.run("mount", "--bind", "-o", "ro", "/proc/sys", "/proc/sys")
    node.start()
    for fault in ("wlan0.forwarding is 0", "all.rp_filter is 1"):
        found = faults(node, *DEAF)["sysctl"]
        assert fault in found["message"]
        key, value = found["cure"].split()[3].split("=")
        node.set_sysctls({key: int(value)})
    assert "sysctl" not in faults(node, *DEAF)


def test_a_firewall_is_seen_from_both_sides(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    a.run("iptables-nft", "-A", "INPUT", "-p", "udp", "--dport", NativeCodec.port, "-j", "DROP")
    lab.start(config=BRISK)
    assert "drops incoming UDP port 26269" in faults(a, *DEAF)["firewall"]["message"]
    wait_fault(a, "air", f"{b.address} reach wlan0, but dsdvd has not taken them", *LISTEN)
    wait_fault(b, "one-way", f"{a.address} does not hear this node", *DEAF)


def test_a_one_way_link(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    lab.air.link(a, b, 1.0, 0.0)
    lab.start(config=BRISK)
    wait_fault(a, "one-way", f"{b.address} does not hear this node", *DEAF)
    wait_fault(b, "air", "no other node was heard", *LISTEN)


def test_key_mismatches_with_the_daemon_up_and_down(make_lab):
    a, b, c = make_lab(line(3)).nodes
    a.start("--key-file", key_file(a), config=BRISK)
    b.start("--key-file", key_file(b), config=BRISK)
    c.start(config=BRISK)
    wait_fault(a, "key", f"{b.address} is rejected: it signs with a key that", *DEAF)
    wait_fault(c, "key", f"{b.address} signs its datagrams and this node has no key", *LISTEN)

    a.daemon.stop()
    (a.directory / "doctor.toml").write_text('interfaces = ["wlan0"]\nkey_file = "mesh.key"')
    wait_fault(a, "key", f"{b.address} is rejected: it signs with a key that", *LISTEN)
    b.daemon.stop()
    b.start(config=BRISK)
    wait_fault(a, "key", f"{b.address} is rejected: it has no key", *LISTEN)


def test_another_version_and_another_wire_format(make_lab):
    a, b = make_lab(line(2)).nodes
    a.start()
    with b.socket() as future:
        future.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        future.sendto(MAGIC + bytes([VERSION + 1, 0]), ("10.0.0.255", NativeCodec.port))
    wait_fault(a, "version", "another version of the wire format", *DEAF)
    b.start("--wire", "ns3", config="update_interval = 0.3")
    wait_fault(a, "version", "ns3 format's port", *LISTEN)


def test_a_duplicate_address_with_the_daemon_up_and_down(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    b.ip("address flush dev wlan0")
    b.ip(f"address add {a.address}/24 dev wlan0")
    lab.start(config=BRISK)
    wait_fault(a, "duplicate-address", "is used by this node and another", *DEAF)
    a.daemon.stop()
    wait_fault(a, "duplicate-address", f"also uses this node's address {a.address}", *LISTEN)


def test_faults_of_the_host_with_no_daemon(make_lab):
    node = make_lab(line(2)).nodes[0]
    assert set(faults(node, *DEAF)) == {"daemon"}
    assert "no such interface" in faults(node, "wlan9")["interface"]["message"]
    node.ip("address flush dev wlan0")
    node.ip("link set wlan0 down")
    (node.directory / "doctor.toml").write_text("helo_interval = 1")
    found = faults(node, "wlan0")
    assert {
        check: one["cure"].split()[-1] for check, one in found.items() if check != "daemon"
    } == {
        "interface": "up",
        "address": "wlan0",
        "config": "'hello_interval'?",
    }


def test_a_frozen_daemon(make_lab):
    node = make_lab(line(2)).nodes[0]
    node.start().signal(signal.SIGSTOP)
    assert "did not answer" in faults(node, *DEAF)["daemon"]["message"]
