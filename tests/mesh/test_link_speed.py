"""Real daemons time a link that carries a flow.

The link is an ideal one, so that nothing but its speed can raise its cost.
"""

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line


def test_a_slow_link_costs_more_in_the_direction_of_a_flow(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    lab.air.link(a, b, bitrate=300_000)
    lab.start(config="hello_interval = 0.5\nprobe_timeout = 0.4")
    lab.wait_routed()

    def costs():
        return [link["cost"] for n in (a, b) for link in n.daemon.show("neighbors")["neighbors"]]

    wait_for(lambda: costs() == [1, 1], "a clean link", interval=1)
    lab.flow(a, b, 10)
    wait_for(lambda: costs() == [3, 1], "it to cost 3 hops one way", timeout=150, interval=1)
