"""A daemon ends and starts again, while its host keeps forwarding."""

from signal import SIGKILL, SIGSTOP, SIGUSR2

import pytest

from dsdvd.lab import RouteWatch, wait_for
from dsdvd.topology.generate import line
from tests.faults.tools import ask, assert_lossless, flowing, ours, running, shown
from tests.gateway.networks import LAN, SERVER, add_lan, start_each, wait_via
from tests.mesh.test_stop import snapshot


def restart(node, number, *arguments):
    """Returns when the new daemon has confirmed or dropped every route that it adopted."""
    assert node.daemon.stop(number) == (0 if number == SIGUSR2 else -SIGKILL)
    node.start(*arguments)
    assert node.daemon.events("routes_adopted")
    wait_for(
        lambda: all(row["state"] != "adopted" for row in ask(node, "routes").items),
        "the adopted routes to be confirmed",
    )


@pytest.mark.parametrize(
    ("addressing", "config", "signals"),
    [
        ("/24", "", (SIGKILL, SIGUSR2)),
        ("/32", "", (SIGUSR2, SIGKILL)),
        ("/24", 'profile = "classic"\nupdate_interval = 0.5\nhold_time = 45', (SIGKILL, SIGKILL)),
    ],
    ids=["/24", "/32", "classic"],
)
def test_restarts_of_a_relay_and_an_end_point_lose_no_packet(make_lab, addressing, config, signals):
    lab = running(make_lab(line(4), addressing=addressing, family="dual"), config=config)
    a, relay, _, d = lab.nodes
    lab.wait_routed(version=6)
    flows = [flowing(lab, a, d), flowing(lab, d, a)]
    flows += [flowing(lab, a, d, to=d.address6), flowing(lab, d, a, to=a.address6)]
    for node, number in zip((relay, d), signals, strict=True):
        restart(node, number, "--config", node.daemon.config_path)
    assert_lossless(*flows)


def test_an_offered_network_loses_no_packet_when_its_origin_or_a_relay_restarts(make_lab):
    lab = make_lab(line(3))
    a, relay, gateway = lab.nodes
    server = add_lan(lab, gateway)
    start_each({a: None, relay: None, gateway: f'announce = "{LAN}"'})
    lab.wait_routed()
    wait_via(a, LAN, relay.address)
    flows = [flowing(lab, a, server, to=SERVER), flowing(lab, server, a)]
    with RouteWatch([a]) as watch:
        restart(gateway, SIGKILL, "--announce", LAN)
        restart(relay, SIGUSR2)
        assert_lossless(*flows)
        assert watch.changes() == 0


def test_what_went_away_during_a_restart_is_removed_afterwards(make_lab):
    lab = make_lab(line(4))
    a, b, c, d = lab.nodes
    start_each({a: None, b: None, c: f'announce = "{LAN}"', d: None})
    lab.wait_routed()
    wait_via(a, LAN, b.address)
    flow = flowing(lab, a, c)

    b.daemon.kill()
    c.daemon.kill()
    c.start()  # It no longer offers the network.
    wait_for(lambda: shown(c, d.address).get("state") == "active", "the new run to settle")
    d.daemon.stop()
    assert ours(b) >= {d.address, LAN}
    b.start()
    for node in (c, b, a):
        others = {other.address for other in (a, b, c) if other is not node}
        wait_for(lambda n=node, o=others: ours(n) == o, f"{node} to drop its stale routes", 40)
    assert_lossless(flow)


def test_a_clean_stop_after_a_crash_leaves_the_host_as_the_first_run_found_it(make_lab):
    lab = make_lab(line(2), family="dual")
    a, _ = lab.nodes
    a.set_sysctls({"net.ipv4.conf.all.rp_filter": 1})
    before = snapshot(a)
    running(lab).wait_routed(version=6)
    restart(a, SIGKILL)
    assert snapshot(a)["sysctls"] != before["sysctls"]
    a.daemon.stop()
    assert snapshot(a) == before


def test_a_frozen_daemon_that_is_killed_and_replaced_loses_no_packet(make_lab):
    """As when the watchdog steps in: the neighbours miss hellos, but the kernel still answers."""
    lab = running(make_lab(line(3)), config="hello_interval = 0.5\nhold_time = 60")
    a, b, c = lab.nodes
    flows = [flowing(lab, a, c), flowing(lab, c, a)]
    b.daemon.signal(SIGSTOP)
    wait_for(lambda: ask(a, "neighbors").items[0]["heard_ago"] > 2, "several missed hellos")
    restart(b, SIGKILL)
    assert_lossless(*flows)
