"""A mesh moves from each earlier release one node at a time, with that release's own daemon."""

from signal import SIGUSR2

import pytest

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line, ring
from tests import released
from tests.faults.tools import (
    ask,
    assert_lossless,
    assert_no_bug,
    flowing,
    key_arguments,
    ours,
    running,
)
from tests.gateway.networks import reload

EVERY_PROTOCOL_KEY = """
metric = "loss"
update_interval = 60
hello_interval = 7
hold_time = 45
probe_timeout = 0.2
[interface.wlan0]
cost = 1
hello_interval = 5
fast_liveness = true
"""


@pytest.mark.parametrize("release", released.COMMITS)
@pytest.mark.parametrize(("family", "keyed"), [("ipv4", False), ("dual", True)])
def test_no_packet_is_lost_and_news_crosses_at_every_stage(make_lab, family, keyed, release):
    lab = make_lab(line(4), family=family)
    first, *_, last = lab.nodes
    arguments = key_arguments(lab, keyed)
    running(lab, *arguments, config=EVERY_PROTOCOL_KEY, executable=released.executable(release))
    if release == "1.0.0":
        assert first.sysctl("net.ipv4.neigh.wlan0.retrans_time_ms") != "1000"
    flows = [flowing(lab, first, last), flowing(lab, last, first)]
    if family == "dual":
        lab.wait_routed(version=6)
        flows.append(flowing(lab, first, last, to=last.address6))

    for stage, node in enumerate(lab.nodes[i] for i in (1, 3, 0, 2)):
        node.daemon.stop(SIGUSR2)
        node.start(*arguments, config=EVERY_PROTOCOL_KEY)
        wait_for(
            lambda n=node: "adopted" not in {route["state"] for route in ask(n, "routes").items},
            "the new daemon to confirm the routes that it adopted",
        )
        for source, sink in ((first, last), (last, first)):
            network = f"192.168.{10 * stage + source.index}.0/24"
            reload(source, f'announce = "{network}"\n{EVERY_PROTOCOL_KEY}')
            wait_for(lambda s=sink, n=network: n in ours(s), f"{network} to cross the mesh")
        assert node.sysctl("net.ipv4.neigh.wlan0.retrans_time_ms") == "1000"
    assert_lossless(*flows)
    assert_no_bug(lab)


@pytest.mark.parametrize("release", released.COMMITS)
@pytest.mark.parametrize("old", [0, 1])
def test_a_mesh_of_both_releases_repairs_a_cut(make_lab, old, release):
    lab = make_lab(ring(5))
    a, b, c, d, e = lab.nodes
    lab.start(nodes=lab.nodes[old::2], executable=released.executable(release))
    lab.start(nodes=lab.nodes[1 - old :: 2])
    lab.wait_routed()
    wait_for(lambda: lab.path(a, c) == [a, b, c], "the short path")
    flow = flowing(lab, a, c)
    lab.air.cut(b, c)
    wait_for(lambda: lab.path(a, c) == [a, e, d, c], "the long path")
    flow.wait_delivering()
    assert_no_bug(lab)
