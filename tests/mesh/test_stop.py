"""A clean stop leaves the host as it was found."""

import signal

import pytest

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line, ring


def snapshot(node):
    folders = [f"/proc/sys/net/ipv{v}/{kind}" for v in (4, 6) for kind in ("conf", "neigh")]
    sysctls = node.run("grep", "-rs", "", *folders, "/proc/sys/net/ipv4/ip_forward", check=False)
    return {
        "sysctls": sorted(sysctls.stdout.splitlines()),
        "network": node.ip("address show", "route show table all", "rule show").splitlines(),
    }


@pytest.mark.parametrize(
    ("number", "profile"), [(signal.SIGTERM, "default"), (signal.SIGINT, "classic")]
)
def test_a_clean_stop_restores_the_host_and_tells_the_mesh(make_lab, number, profile):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    b.set_sysctls({"net.ipv4.conf.all.rp_filter": 1, "net.ipv4.conf.wlan0.rp_filter": 1})
    b.ip("route add 192.0.2.0/24 via 10.0.0.1")
    before = snapshot(b)
    # With this hold time, only a retraction can remove the routes before the deadline.
    lab.start("--profile", profile, config="hold_time = 600")
    lab.wait_routed()
    assert a.ping(c, timeout=10)
    assert snapshot(b)["sysctls"] != before["sysctls"]

    assert b.daemon.stop(number) == 0
    assert snapshot(b) == before
    assert not b.daemon.socket_path.exists()
    wait_for(lambda: c.address not in a.next_hops(), "the route through b to go", 20)


def test_traffic_goes_round_a_stopped_node(make_lab):
    lab = make_lab(ring(5), addressing="/32")
    a, b, c, d, e = lab.nodes
    lab.start()
    wait_for(lambda: lab.path(a, c) == [a, b, c], "the short path")
    flow = lab.flow(a, c)
    flow.wait_delivering()
    b.daemon.stop()
    flow.wait_delivering()
    assert lab.path(a, c) == [a, e, d, c]
