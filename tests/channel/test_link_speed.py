"""Real daemons on the 802.11 channel time a link that carries a flow."""

from dsdvd.lab import Wifi, wait_for
from dsdvd.topology.layouts import chain

NEARLY_CLEAN = 0.97  # Such loss by itself costs under 2 hops.


def test_a_slow_link_costs_more_in_the_direction_of_a_flow(make_lab):
    lab = make_lab(chain(2, 20), wifi=Wifi(fading=0, rate="2"))
    a, b = lab.nodes
    lab.start(config="hello_interval = 0.5")  # So that a collision at the start soon counts little.
    lab.wait_routed()
    lab.flow(a, b, 10)  # A channel that runs late makes its packets collide with hellos.

    def link(node):
        (neighbor,) = node.daemon.show("neighbors")["neighbors"]
        return neighbor

    def is_timed():
        there = link(a)
        clean = min(there["rx_quality"], there["tx_quality"] or 0) >= NEARLY_CLEAN
        return clean and there["cost"] == 3 and link(b)["cost"] < 2

    wait_for(is_timed, "a clean link that costs 3 hops one way", timeout=150, interval=1)
