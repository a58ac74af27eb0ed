"""The default profile gets round dead and bad links, and stays on slow ones."""

import pytest

from dsdvd.lab import RouteWatch, tcp_transfer, wait_for
from dsdvd.topology.generate import line, ring
from dsdvd.topology.model import Link, Topology


@pytest.mark.parametrize(
    ("addressing", "family"), [("/24", "ipv4"), ("/32", "ipv4"), ("/24", "ipv6")]
)
def test_traffic_reveals_a_silent_cut_and_gets_round_it(make_lab, addressing, family):
    lab = make_lab(ring(5), addressing=addressing, family=family)
    a, b, c, d, e = lab.nodes
    # Hellos this rare cannot reveal the cut before the deadline; only probes can.
    lab.start(config="hello_interval = 60\nhold_time = 600")
    wait_for(lambda: lab.path(a, c) == [a, b, c], "the short path")
    flow = lab.flow(a, c)
    flow.wait_delivering()
    lab.air.cut(b, c)
    flow.wait_delivering(timeout=30)
    assert lab.path(a, c) == [a, e, d, c]

    lab.air.link(b, c)
    flow.wait_delivering()


@pytest.mark.parametrize(("loss", "loss_back"), [(0.7, 0.7), (1, 0)], ids=["lossy", "one-way"])
def test_a_bad_shortcut_is_avoided(make_lab, loss, loss_back):
    lab = make_lab(Topology("abc", [Link(0, 1), Link(1, 2), Link(0, 2, loss, loss_back)]))
    a, b, c = lab.nodes
    lab.start()

    def shortcut_is_known_and_unused():
        heard = [row["address"] for row in c.daemon.show("neighbors")["neighbors"]]
        heard += [row["address"] for row in a.daemon.show("neighbors")["neighbors"]]
        known = a.address in heard or c.address in heard
        return known and lab.path(a, c) == [a, b, c] and lab.path(c, a) == [c, b, a]

    wait_for(shortcut_is_known_and_unused, "both ends to prefer the clean path", 120)
    flows = [lab.flow(a, c), lab.flow(c, a)]
    for flow in flows:
        flow.wait_delivering(250)
    assert min(flow.stop().delivery for flow in flows) >= 0.995


@pytest.mark.parametrize(("delay", "jitter"), [(0, 0), (0.15, 0.05)], ids=["saturated", "delayed"])
def test_a_slow_link_keeps_its_routes(make_lab, delay, jitter):
    lab = make_lab(line(4))
    a, b, c, d = lab.nodes
    lab.air.link(b, c, delay=delay, jitter=jitter)
    for node in (b, c):
        lab.air.limit_rate(node, 2_000_000)
    lab.start()
    lab.wait_routed()
    with RouteWatch(lab.nodes) as watch:
        assert tcp_transfer(a, d, 2 << 20).bytes == 2 << 20
        assert watch.changes() == 0
