"""Interfaces that come late, flap, are made anew or change address."""

import time
from signal import SIGCONT, SIGSTOP

import pytest

from dsdvd.lab import mishaps, wait_for
from dsdvd.topology.generate import line
from tests.faults.tools import (
    QUIET,
    ask,
    assert_no_bug,
    counter,
    flowing,
    interface,
    ours,
    running,
    shown,
    wait_event,
)


def test_a_late_interface_is_waited_for_at_each_stage(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    lab.air.detach(b)
    lab.start(config=QUIET)
    wait_event(b, "interface_waiting", state="missing")
    assert interface(b)["state"] == "missing"
    lab.air.attach(b, "wlan0")
    wait_event(b, "interface_waiting", state="no-address")
    b.ip("link set wlan0 down", f"address add {b.address}/24 dev wlan0")
    wait_for(lambda: interface(b)["state"] == "down", "the interface to be shown as down")
    b.ip("link set wlan0 up")
    lab.wait_routed()
    assert a.ping(b, timeout=10)


def test_a_relay_resumes_after_flaps_and_after_its_interface_is_made_anew(make_lab):
    lab = running(make_lab(line(3), family="dual"), config=QUIET)
    a, b, c = lab.nodes
    own = [f"{b.address}/24", f"{b.address6}/64"]
    flows = [flowing(lab, a, c), flowing(lab, a, c, to=c.address6), flowing(lab, c, b)]

    def flap():
        # Going down costs an interface its IPv6 addresses.
        b.ip("link set wlan0 down", "link set wlan0 up", f"address add {own[1]} dev wlan0")

    def recreate():
        lab.air.detach(b)
        lab.air.attach(b, "wlan0", *own)

    def long_outage():
        b.ip("link set wlan0 down")
        wait_for(lambda: c.address not in ours(a), "the neighbour to notice")
        assert shown(b, c.address)["kernel"] != "installed"
        flap()

    def burst():
        for _ in range(20):
            flap()

    for mishap, unseen in [
        *((mishap, False) for mishap in (flap, burst, long_outage, recreate)),
        *((mishap, True) for mishap in (flap, recreate)),
    ]:
        if unseen:
            b.daemon.signal(SIGSTOP)
        mishap()
        b.daemon.signal(SIGCONT)
        for flow in flows:
            flow.wait_delivering(3, timeout=30)
    assert interface(b)["index"] == int(b.ip("link show wlan0").partition(":")[0])
    assert b.sysctl("net.ipv4.conf.wlan0.forwarding") == "1"
    assert_no_bug(lab)


@pytest.mark.parametrize("position", [1, 2], ids=["relay", "end point"])
def test_a_new_address_replaces_the_old_one_everywhere(make_lab, position):
    lab = running(make_lab(line(3), addressing="/32"), config="hold_time = 600")
    a, _, c = lab.nodes
    node = lab.nodes[position]
    flow = flowing(lab, a, c)
    old, node.addresses = node.address, ["10.0.0.77"]
    node.ip(f"address add {node.address}/32 dev wlan0", f"address delete {old}/32 dev wlan0")
    lab.wait_routed()
    wait_for(lambda: not any(old in ours(n) for n in lab.nodes), "the old address to go", 30)
    flow.stop(linger=0)
    flowing(lab, a, c)
    flowing(lab, c, a)


def test_the_queues_device_comes_back_when_deleted_or_downed(make_lab):
    lab = running(make_lab(line(2)))
    a, b = lab.nodes
    for command in ("link delete dsdv0", "link set dsdv0 down"):
        a.ip(command)
        wait_for(lambda: sum(r.interface == "dsdv0" for r in a.routes()) == 2, "the queue's routes")
    for _ in mishaps.recreate(lab, a, lambda node: node.start()):
        pass
    wait_for(lambda: sum(r.interface == "dsdv0" for r in a.routes()) == 2, "the queue's routes")
    flowing(lab, a, b)
    assert_no_bug(lab)


def test_a_sysctl_that_someone_resets_is_set_again(make_lab):
    lab = running(make_lab(line(3)))
    a, b, c = lab.nodes
    b.set_sysctls({"net.ipv4.ip_forward": 1})
    b.set_sysctls({"net.ipv4.ip_forward": 0})  # This clears it on every interface.
    flowing(lab, a, c)


def test_a_link_is_still_measured_after_its_radio_was_down(make_lab):
    lab = running(make_lab(line(2)), config="hello_interval = 0.1")
    a, b = lab.nodes

    def reading():
        return next((row["rx_quality"] for row in ask(a, "neighbors").items), None)

    # Its count of broadcasts begins again, and takes as long to get back here.
    wait_for(lambda: counter(b, "datagrams_sent") > 300, "a high count of broadcasts", 90, 0.5)
    assert reading() > 0.9
    b.ip("link set wlan0 down")
    down_at = time.monotonic()
    wait_for(lambda: time.monotonic() > down_at + 1, "a second with no radio")
    lab.air.link(a, b, 0, 0.5)
    b.ip("link set wlan0 up")
    before = counter(b, "datagrams_sent")
    wait_for(lambda: counter(b, "datagrams_sent") > before + 200, "new broadcasts", 90, 0.5)
    assert 0.3 < reading() < 0.7
