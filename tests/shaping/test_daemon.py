"""Real daemons on the 802.11 channel, with the Pi's deep queue."""

import json
import os
import re
import signal
from pathlib import Path

import pytest

from dsdvd.lab import Lab, Wifi, wait_for
from dsdvd.lab.channel import PI_QUEUE
from dsdvd.topology.generate import line
from dsdvd.topology.layouts import chain

DEEP = Wifi(fading=0, rate="2", queue=PI_QUEUE)  # It carries about 1.6 Mbit/s.
FLOOD = {"rate": 220, "size": 1400}


@pytest.fixture(scope="module")
def lab():
    with Lab(chain(2, 20), wifi=DEEP) as lab:
        lab.nodes[1].start()
        yield lab


@pytest.fixture
def node(lab):
    """With a running daemon, and the kernel's own qdisc."""
    node = lab.nodes[0]
    if not (node.daemons and node.daemon.running):
        node.start(config="")
    lab.wait_routed()
    return node


@pytest.fixture
def flood(lab, node):
    flood = lab.flow(*lab.nodes, **FLOOD)
    wait_limited(node)
    yield flood
    flood.stop(0)


def root(node):
    return json.loads(node.run("tc", "-j", "qdisc", "show", "dev", "wlan0").stdout)[0]["handle"]


def wait_limited(node):
    wait_for(lambda: root(node) == "d5d:" and guards(node), "a limit")


def wait_lifted(node):
    wait_for(lambda: root(node) == "0:", "the kernel's own qdisc")


def shaping(node):
    return node.daemon.show("interfaces")["interfaces"][0]["shaping"]


def guards(node):
    pid = node.daemon.pid
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def test_a_standing_queue_is_limited_while_it_lasts(lab, node):
    assert shaping(node) == {"state": "idle", "delay": None, "rate": None}
    with lab.flow(*lab.nodes, 30, size=1400):
        wait_for(lambda: shaping(node)["delay"] is not None, "a measurement")
    assert not node.daemon.events("shaping_started")

    with lab.flow(*lab.nodes, **FLOOD) as flood:
        # With no limit, nothing is lost until the queue is seconds long.
        wait_for(lambda: len(flood.received) > 400, "the flood to go on")
        wait_for(
            lambda: flood.sent - flood.received[-1] < 200 < flood.sent - len(flood.received),
            "the excess to be dropped, and the rest to be fresh",
        )
        wait_for(lambda: 1.2e6 < (shaping(node)["rate"] or 0) < 2e6, "the radio's own rate")
        assert re.search(r"limiting .*ms .*bit/s", node.daemon.ctl("show", "interfaces").stdout)
    wait_lifted(node)
    assert not guards(node)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR2, signal.SIGKILL])
def test_no_end_of_the_daemon_leaves_a_limit(node, flood, number):
    node.daemon.signal(number)
    node.daemon.process.wait(30)
    wait_lifted(node)


def test_a_new_daemon_lifts_the_limit_of_one_that_was_killed_with_its_guard(node, flood):
    node.daemon.signal(signal.SIGSTOP)
    os.kill(*guards(node), signal.SIGKILL)
    node.daemon.kill()
    flood.stop(0)
    assert root(node) == "d5d:"
    node.start(config="")
    wait_lifted(node)


def test_it_can_be_turned_off_and_gives_way_to_the_owner(node, flood):
    node.daemon.config_path.write_text("[interface.wlan0]\nshaping = false")
    node.daemon.ctl("reload")
    assert (root(node), shaping(node)["state"]) == ("0:", "off")
    node.daemon.config_path.write_text("")
    node.daemon.ctl("reload")
    wait_limited(node)

    node.run("tc", "qdisc", "replace", "dev", "wlan0", "root", "handle", "1:", "pfifo")
    wait_for(lambda: shaping(node)["state"] == "owner", "the owner's qdisc to be noticed")
    node.daemon.stop()
    assert root(node) == "1:"
    node.run("tc", "qdisc", "del", "dev", "wlan0", "root")


def test_an_ipv6_mesh_is_shaped_too(make_lab):
    lab = make_lab(chain(2, 20), wifi=DEEP, family="ipv6")
    lab.start()
    lab.wait_routed()
    lab.flow(*lab.nodes, **FLOOD)
    wait_limited(lab.nodes[0])


def test_routing_goes_ahead_of_data_and_a_radio_that_queues_by_itself_is_left_alone(make_lab):
    """A veth asks for no qdisc, as mac80211 does."""
    lab = make_lab(line(2), family="dual")
    a, b = lab.nodes
    kinds = {
        "routing4": "meta protocol ip udp dport 26269 meta priority",
        "routing6": "meta protocol ip6 udp dport 26269 meta priority",
        "probe4": "ether daddr != ff:ff:ff:ff:ff:ff arp operation request meta priority",
    }
    rules = [f'{match} 0:106 counter comment "{name}"' for name, match in kinds.items()]
    rules.append('icmpv6 type nd-neighbor-advert ip6 dscp cs6 counter comment "answer6"')
    hook = "type filter hook egress device wlan0 priority 0"
    chain = "\n".join(("table netdev seen {", "chain out {", hook, *rules, "}", "}", ""))
    a.run("nft", "-f", "-", input=chain)
    lab.start()
    lab.wait_routed(version=6)
    lab.flow(a, b, **FLOOD)
    lab.flow(b, a, to=a.address6)
    wait_for(
        lambda: "packets 0 " not in a.run("nft", "list", "table", "netdev", "seen").stdout,
        "every kind of frame, with its priority",
    )
    assert shaping(a) == {"state": "driver", "delay": None, "rate": None}
