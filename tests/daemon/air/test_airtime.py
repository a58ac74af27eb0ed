"""Real daemons keep to their airtime budget, with what they make the kernel send."""

import time

import pytest

from dsdvd.lab import wait_for
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.airtime import MAX_SHARE, WINDOW
from dsdvd.topology.generate import line
from tests.doctor.diagnosis import faults, wait_fault
from tests.faults.tools import ask, assert_lossless, flowing, interface, ours, running
from tools.bench.feeder import Feeder


def airtime(lab, node):
    """What its control frames would have taken at 1 Mbit/s, by the medium's own count."""
    sent = lab.air.sent("routing", "discovery")[node]
    return sent.frames * 192e-6 + 8e-6 * (sent.bytes + 22 * sent.frames)


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_neighbours_need_no_address_resolution(make_lab, family):
    lab = running(make_lab(line(2), family=family), config="[interface.wlan0]\nfast_liveness=false")
    a, b = lab.nodes
    before = lab.air.sent("discovery")
    assert_lossless(flowing(lab, a, b), flowing(lab, b, a))
    assert lab.air.sent("discovery") == before


def test_an_entry_that_the_owner_fixed_is_left_alone_and_its_link_still_probed(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    a.ip(f"neigh add {b.address} lladdr {lab.air.radios[b].mac} dev wlan0 nud permanent")
    running(lab)
    flow = flowing(lab, a, b)
    wait_for(lambda: ask(a, "neighbors").items[0]["round_trip"], "a probe to be answered")
    assert "PERMANENT" in a.ip(f"neigh show {b.address}")
    assert_lossless(flow)


def test_a_sweep_stays_within_the_budget_and_the_owner_still_gets_in(make_lab):
    lab = make_lab(line(2))
    node, laptop = lab.nodes
    began = time.monotonic()
    node.start()
    with node.socket() as sweeper:
        for host in range(3, 255):
            sweeper.sendto(b"anyone?", (f"10.0.0.{host}", 9))
    wait_for(lambda: lab.air.sent("discovery")[node].frames > 300, "the search to be well on")
    assert laptop.ping(node, timeout=10)
    spent = airtime(lab, node)
    assert spent <= MAX_SHARE * (time.monotonic() - began + WINDOW)
    assert sum(interface(node)["airtime"]["seconds"].values()) >= 0.95 * spent


def test_a_large_table_waits_for_the_budget_and_the_doctor_says_so(make_lab):
    lab = make_lab(line(3), addressing="/32")
    a, b, far = lab.nodes
    began = time.monotonic()
    running(lab, nodes=[a, b], config="[interface.wlan0]\nbitrate = 0.25")
    assert "airtime" not in faults(b, "--listen", "0")
    flow = flowing(lab, a, b)
    with Feeder(far) as feeder:
        wait_for(lambda: far.address in ours(a), "the feeder")
        feeder.offer(parse_address("10.64.0.0") + n for n in range(3000))
        wait_fault(b, "airtime", "the budget is exhausted", "--listen", "0")
        wait_for(lambda: len(ours(a)) == 3002, "the whole table to arrive", 120)
        assert 4 * airtime(lab, b) <= MAX_SHARE * (time.monotonic() - began + WINDOW) + 0.05
    assert_lossless(flow)
