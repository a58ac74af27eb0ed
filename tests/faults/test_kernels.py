"""Kernels that refuse, round or limit what the daemon asks of them."""

import itertools

import pytest

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line, ring
from tests.faults.tools import assert_no_bug, flowing, interface, ours, running, status
from tests.gateway.networks import LAN, add_lan

SETTINGS = "cd /proc/sys/net; grep -rs . ipv[46]/conf ipv[46]/neigh; true"


def lock_sysctls(node):
    node.run("mount", "--bind", "-o", "ro", "/proc/sys", "/proc/sys")


def settings(node):
    return set(node.run("sh", "-c", SETTINGS).stdout.splitlines())


@pytest.mark.parametrize(("family", "switch"), [(4, "wlan0"), (6, "all")])
def test_a_relay_that_cannot_forward_offers_only_itself(make_lab, family, switch):
    lab = make_lab(ring(5), family=f"ipv{family}")
    a, stuck, c, d, e = lab.nodes
    lock_sysctls(stuck)
    network = LAN if family == 4 else "fd77::/64"
    lab.start(nodes=[a, c, d, e])
    stuck.start("--announce", network)
    wait_for(lambda: lab.path(a, stuck) and lab.path(stuck, d), "routes to it and from it")
    wait_for(lambda: lab.path(a, c) == [a, e, d, c], "the detour")
    flowing(lab, a, c)
    offers = a.daemon.show("route", c.address)["routes"][0]["candidates"]
    assert [offer["hops"] for offer in offers] == [3]
    assert not a.route(network) and not status(stuck)["relaying"]

    stuck.set_sysctls({f"net.ipv{family}.conf.{switch}.forwarding": 1})
    wait_for(lambda: lab.path(a, c) == [a, stuck, c] and a.route(network), "the short way")
    stuck.set_sysctls({f"net.ipv{family}.conf.{switch}.forwarding": 0})
    wait_for(lambda: lab.path(a, c) == [a, e, d, c], "the detour again")


def test_a_network_whose_replies_cannot_be_forwarded_is_not_offered(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    add_lan(lab, b)
    b.set_sysctls({"net.ipv4.conf.wlan0.forwarding": 1})
    lock_sysctls(b)
    a.start()
    b.start("--announce", LAN)
    lab.wait_routed()
    assert status(b)["offered"] == [] and ours(a) == {b.address}
    b.set_sysctls({"net.ipv4.conf.lan0.forwarding": 1})
    wait_for(lambda: LAN in ours(a), "the offer")


def test_read_only_sysctls_that_hold_our_values_cost_nothing(make_lab):
    lab = make_lab(ring(4))
    a, _, c, _ = lab.nodes
    zeros = ("all.send_redirects", "wlan0.send_redirects", "wlan0.accept_redirects")
    a.set_sysctls({f"net.ipv4.conf.{key}": 0 for key in zeros})
    # Release 1.0.0 wanted the second, which the kernel rounds to its tick.
    a.set_sysctls(
        {"net.ipv4.conf.wlan0.forwarding": 1, "net.ipv4.neigh.wlan0.retrans_time_ms": 150}
    )
    lock_sysctls(a)
    running(lab, config="hello_interval = 120\nhold_time = 600")
    assert interface(a)["fast_liveness"] and not a.daemon.events("sysctls_not_set")
    flow = flowing(lab, a, c)
    lab.air.cut(a, lab.path(a, c)[1])
    flow.wait_delivering(5)


def test_three_dual_stack_links_fit_a_small_optmem_max(make_lab):
    lab = make_lab(line(2), family="dual")
    a, *others = lab.nodes
    for n in (1, 2):
        others.append(lab.add_host(f"far{n}"))
        ends = (
            (node, f"eth{n}", f"10.0.{n}.{k}/24 fd00:{n}::{k}/64")
            for node, k in ((a, 1), (others[-1], 2))
        )
        lab.wire(*ends, mesh=True)
    a.set_sysctls({"net.core.optmem_max": 10240})
    lab.start(nodes=[a, *others], config='mesh_prefix = ["10.0.0.0/16", "fd00::/16"]')
    for version in (4, 6):
        lab.wait_routed([a, *others], version)
    for source, sink in itertools.permutations(others, 2):
        wait_for(lambda: source.ping(sink.address6) and source.ping(sink), "answers")  # noqa: B023
    assert_no_bug(lab)
    assert not a.daemon.events("interface_failed")


def test_a_port_whose_sockets_do_not_all_open_is_not_shown_as_up(make_lab):
    lab = make_lab(line(2))
    a, _ = lab.nodes
    a.ip("link set wlan0 down")
    lab.start()
    a.set_sysctls({"net.core.optmem_max": 512})
    a.ip("link set wlan0 up")
    wait_for(lambda: interface(a)["state"] == "failed", "the failure to show")
    assert "optmem_max" in interface(a)["error"] and not interface(a)["families"]
    a.set_sysctls({"net.core.optmem_max": 10240})
    lab.wait_routed()


def rename(node, old, new):
    node.ip(f"link set {old} down", f"link set {old} name {new}", f"link set {new} up")


@pytest.mark.parametrize(
    "ending", ["named back", "left so", "renamed during a restart", "replaced"]
)
def test_sysctls_are_restored_on_a_radio_that_was_renamed(make_lab, ending):
    lab = make_lab(line(2), family="dual")
    a, _ = lab.nodes
    a.set_sysctls({"net.ipv4.conf.all.rp_filter": 2, "net.ipv6.conf.wlan0.keep_addr_on_down": 1})
    before = settings(a)
    running(lab)
    if ending == "replaced":
        lab.air.detach(a)
        lab.air.attach(a, "wlan0", "10.0.0.1/24", "fd00::1/64")
        a.set_sysctls({"net.ipv6.conf.wlan0.keep_addr_on_down": 1})
        wait_for(lambda: a.sysctl("net.ipv4.conf.wlan0.forwarding") == "1", "the new radio")
    else:
        if ending == "renamed during a restart":
            a.daemon.kill()
        rename(a, "wlan0", "radio")
        if not a.daemon.running:
            a.start()
        wait_for(lambda: interface(a)["state"] == "missing", "the radio to be missed")
    if ending == "named back":
        rename(a, "radio", "wlan0")
        lab.wait_routed()
    a.daemon.stop()
    assert {row.replace("/radio/", "/wlan0/") for row in settings(a)} ^ before == set()


def test_after_a_crash_an_untouched_interface_is_not_taken_for_a_new_one(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    lab.wire((a, "eth0", "192.168.1.1/24"), (b, "eth0", "192.168.1.2/24"))
    a.set_sysctls({"net.ipv4.conf.all.rp_filter": 1, "net.ipv4.conf.eth0.rp_filter": 1})
    before = settings(a)
    running(lab)
    a.daemon.kill()
    a.start()
    status(a)
    a.daemon.stop()
    assert settings(a) ^ before == set()
