"""Real daemons in a village on the 802.11 channel: they go quiet, route and deliver."""

import contextlib
from collections import deque

from dsdvd.lab import Wifi, wait_for
from dsdvd.lab.load import Scatter
from dsdvd.topology.layouts import village

WINDOW = 10
# About twice babeld's. The benchmark judges the real targets, on a quiet machine.
MOST_IDLE = 0.03
MOST_UNDER_TRAFFIC = 0.15


def test_a_village_goes_quiet_and_delivers(make_lab):
    lab = make_lab(village(1), wifi=Wifi(1))
    lab.start()
    readings = deque([lab.channel.usage()])

    def window():
        return readings[-1] - readings[0]

    def settled():
        readings.append(lab.channel.usage())
        while readings[-1].seconds - readings[1].seconds >= WINDOW:
            readings.popleft()
        return window().seconds >= WINDOW and window().control <= MOST_IDLE and lab.routed()

    with contextlib.suppress(TimeoutError):  # the checks below say more
        wait_for(settled, "a quiet mesh", timeout=45, interval=0.5)
    idle = window().control
    assert idle <= MOST_IDLE, f"the idle mesh takes {idle:.1%} of the channel"
    lab.wait_routed(timeout=5)

    before = lab.channel.usage()
    with Scatter(lab.nodes, seed=1) as scatter:
        scatter.send(rate=20, seconds=10)
        control = (lab.channel.usage() - before).control
        assert scatter.delivery() >= 0.97
    assert control <= MOST_UNDER_TRAFFIC
