"""The kernel's neighbour entries follow the truth, as judged by the packets that arrive."""

import time
from signal import SIGKILL, SIGTERM

import pytest

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from dsdvd.topology.model import Link, Topology
from tests.auth.tape import Tape
from tests.faults.tools import (
    QUIET,
    assert_lossless,
    assert_no_bug,
    flowing,
    key_arguments,
    running,
    wait_event,
)

NEW_MAC = "02:aa:bb:cc:dd:ee"
# The kernel would doubt a wrong entry by itself in the end, but not within a test.
TRUSTING = {f"net.ipv{n}.neigh.wlan0.base_reachable_time_ms": 3_600_000 for n in (4, 6)}


def trusting(lab):
    for node in lab.nodes:
        node.set_sysctls(TRUSTING)
    return lab


def change_mac(node):
    node.ip(f"link set wlan0 address {NEW_MAC}")


def wait_quiet(lab, node, seconds=4):
    changed_at, sent = time.monotonic(), None

    def quiet():
        nonlocal changed_at, sent
        if (count := lab.air.sent("routing")[node]) != sent:
            changed_at, sent = time.monotonic(), count
        return time.monotonic() - changed_at > seconds

    wait_for(quiet, "hellos to become rare", 90, 0.2)


def link_address(node, family):
    return node.link_locals[0] if family == "ipv6" else node.address


def entry(node, address):
    return node.ip(f"neighbor show {address} dev wlan0")


@pytest.mark.parametrize(("family", "keyed"), [("ipv4", False), ("ipv4", True), ("ipv6", True)])
def test_a_relay_changes_its_mac_on_a_quiet_mesh(make_lab, family, keyed):
    lab = trusting(make_lab(line(3), family=family, addressing="/32"))
    a, relay, c = running(lab, *key_arguments(lab, keyed), config=QUIET).nodes
    wait_quiet(lab, relay)
    change_mac(relay)
    for flow in (lab.flow(a, c), lab.flow(c, a)):
        flow.wait_delivering(timeout=3)
    assert_no_bug(lab)


@pytest.mark.parametrize(("family", "keyed"), [("ipv4", False), ("ipv4", True), ("ipv6", True)])
def test_other_hardware_takes_over_a_neighbors_address(make_lab, family, keyed):
    lab = trusting(make_lab(line(3), family=family, addressing="/32"))
    arguments = key_arguments(lab, keyed)
    a, relay, c = running(lab, *arguments, config=QUIET).nodes
    # While its hellos are quick, it would rightly be given up before the new hardware spoke.
    wait_for(
        lambda: a.daemon.show("neighbors")["neighbors"][0]["heard_ago"] > 5, "slow hellos", 120
    )
    relay.daemon.kill()
    change_mac(relay)
    relay.start(*arguments, config=QUIET)
    hop = link_address(relay, family)
    wait_for(lambda: all(NEW_MAC in entry(n, hop) for n in (a, c)), "the entries to follow", 5)
    assert not a.daemon.events("neighbor_down")
    assert_lossless(flowing(lab, a, c), flowing(lab, c, a))


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_the_entry_of_a_neighbor_that_has_left_is_deleted(make_lab, family):
    lab = trusting(make_lab(line(2), family=family))
    a, b = running(lab, config=QUIET).nodes
    hop = link_address(b, family)
    wait_for(lambda: "REACHABLE" in entry(a, hop), "an entry")
    b.daemon.stop()
    wait_for(lambda: "lladdr" not in entry(a, hop), "the entry to go", 5)


@pytest.mark.parametrize("ending", [SIGTERM, SIGKILL], ids=["goodbye", "crash"])
def test_a_host_with_no_daemon_takes_over_a_neighbors_address(make_lab, ending):
    lab = make_lab(line(2))
    a, b = running(lab).nodes
    flow = flowing(lab, a, b)
    b.daemon.stop(ending)
    change_mac(b)
    wait_event(a, "neighbor_down")
    flow.wait_delivering(timeout=15)
    later = flowing(lab, a, b)
    later.wait_delivering(600)  # Past the time for which one write of an entry lasts.
    assert_lossless(later)


def test_an_address_that_a_neighbor_has_given_up_is_dropped_at_once(make_lab):
    lab = trusting(make_lab(line(3), addressing="/32"))
    a, relay, c = running(lab, config=QUIET).nodes
    old, relay.addresses = relay.address, ["10.0.0.77"]
    relay.ip(f"address add {relay.address}/32 dev wlan0", f"address delete {old}/32 dev wlan0")
    wait_for(lambda: "lladdr" not in entry(a, old), "the old entry to go", 3)
    lab.wait_routed(timeout=10)
    assert_lossless(flowing(lab, a, c), flowing(lab, c, a))


def test_a_recording_from_another_mac_does_not_redirect_a_neighbors_traffic(make_lab):
    lab = make_lab(Topology(list("abc"), [Link(0, 1), Link(0, 2), Link(1, 2)]), addressing="/32")
    a, b, player = lab.nodes
    arguments, mac = key_arguments(lab, True), lab.air.radios[player].mac
    with Tape(player) as tape:
        running(lab, *arguments, nodes=[a, b])
        b.daemon.stop()
        source = bytes.fromhex(mac.replace(":", ""))
        recording = [f[:6] + source + f[12:] for f in tape.frames(lab.air.radios[b])]
        running(lab, *arguments, nodes=[b]).wait_routed([a, b])
        flow = flowing(lab, a, b)

        def refused():
            tape.play(recording)
            return any(row["count"] > 20 for row in a.daemon.show("neighbors")["rejected"])

        wait_for(refused, "the recording to be refused")
    assert mac not in entry(a, b.address)
    assert_lossless(flow)
