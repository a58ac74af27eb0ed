"""The sysctls, against the real kernel in a namespace."""

import socket

import pytest

from dsdvd.linux.sysctls import Sysctls
from dsdvd.topology.generate import line


def snapshot(node):
    command = "cd /proc/sys/net; grep -rs . ipv[46]/conf ipv[46]/neigh/wlan0; true"
    return dict(row.split(":", 1) for row in node.run("sh", "-c", command).stdout.splitlines())


def listed(node):
    return {name: index for index, name in node.call(socket.if_nameindex)}


def follow(node, sysctls, indexes=None):
    indexes = indexes or listed(node)
    node.call(lambda: sysctls.follow(indexes))


def apply(node, sysctls, remember=lambda: None):
    def work():
        wanted = sysctls.plan(4, ["wlan0"], []) | sysctls.plan(6, ["wlan0"], [])
        return sysctls.apply(wanted, remember)

    assert node.call(work) == {}


def restore(node, sysctls):
    follow(node, sysctls)
    assert node.call(lambda: sysctls.apply({}, lambda: None)) == {}


def test_other_interfaces_behave_as_they_did_and_all_are_restored(make_lab):
    lab = make_lab(line(2), family="dual")
    node, other = lab.nodes
    lab.wire((node, "eth0", "192.168.1.1/24"), (other, "eth0", "192.168.1.2/24"))
    node.set_sysctls({"net.ipv4.conf.all.rp_filter": 1, "net.ipv4.conf.eth0.send_redirects": 0})
    before, first = snapshot(node), Sysctls({}, {})
    follow(node, first)
    apply(node, first)
    during = snapshot(node)
    for setting in ("rp_filter", "send_redirects"):
        values = [during[f"ipv4/conf/{name}/{setting}"] for name in ("all", "wlan0", "eth0")]
        assert values == ["0", "0", "1"]
    assert during["ipv4/conf/eth0/forwarding"] == "0"

    after_crash = Sysctls(first.originals, {})
    follow(node, after_crash)
    apply(node, after_crash)
    assert snapshot(node) == during
    restore(node, after_crash)
    assert snapshot(node) == before


@pytest.mark.parametrize("moment", ["added", "replaced", "replaced while saving", "renamed"])
def test_a_radio_that_changes_just_after_it_was_listed_is_restored(make_lab, moment):
    node = make_lab(line(2), family="dual").nodes[0]

    def plug(name="wlan0"):
        node.ip(f"link add {name} type veth peer name other")

    def replace():
        node.ip("link delete wlan0")
        plug()

    replace()
    node.set_sysctls({"net.ipv4.conf.all.rp_filter": 2})
    before, sysctls = snapshot(node), Sysctls({}, {})
    follow(node, sysctls)
    apply(node, sysctls, replace if moment == "replaced while saving" else lambda: None)
    if moment == "added":
        node.ip("link delete wlan0")
        follow(node, sysctls)
        plug()
    elif moment == "replaced":
        replace()
    elif moment == "renamed":  # As udev does with a new one.
        node.ip("link delete wlan0")
        plug("wlan1")
        stale = listed(node)
        node.ip("link set wlan1 name wlan0")
        follow(node, sysctls, stale)
    apply(node, sysctls)

    follow(node, sysctls)
    apply(node, sysctls)
    during = snapshot(node)
    assert [during[f"ipv4/conf/wlan0/{name}"] for name in ("rp_filter", "forwarding")] == ["0", "1"]
    restore(node, sysctls)
    assert snapshot(node).items() ^ before.items() == set()
