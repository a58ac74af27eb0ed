"""The 802.11 channel itself, with no daemons. Airtime is on the channel's clock, so it is exact."""

import socket
import time
from signal import SIGCONT, SIGSTOP

import pytest

from dsdvd.lab import LabError, Wifi, wait_for
from dsdvd.lab.load import Stream
from dsdvd.lab.traffic import bound_socket
from dsdvd.lab.waiting import paced
from dsdvd.topology.generate import line
from dsdvd.topology.layouts import chain
from dsdvd.topology.model import Topology, TopologyError

PAYLOAD = 100
# The preamble, then 802.11, LLC, IP and UDP headers and the checksum around it, at 1 Mbit/s.
FRAME_SECONDS = 192e-6 + 8e-6 * (24 + 8 + 20 + 8 + PAYLOAD + 4)


def send(lab, source, address, port, count):
    """Returns the source's airtime, once the channel has had time for it all."""
    before = lab.channel.usage()
    with source.socket() as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        for _ in paced(0.005, count):
            sender.sendto(bytes(PAYLOAD), (address, port))
    sent_at = lab.channel.usage().seconds
    wait_for(lambda: lab.channel.usage().seconds > sent_at + 0.6, "the queue to empty")
    return (lab.channel.usage() - before).nodes[source]


def share_heard(lab, count=200):
    with bound_socket(lab.nodes[1]) as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        receiver.setblocking(False)
        send(lab, lab.nodes[0], "10.0.0.255", receiver.getsockname()[1], count)
        heard = 0
        with pytest.raises(BlockingIOError):
            while receiver.recv(1):
                heard += 1
    return heard / count


def test_broadcasts_fade_with_distance(make_lab):
    lab = make_lab(chain(2), wifi=Wifi())
    for metres, least, most in [(20, 0.97, 1), (170, 0.42, 0.76), (200, 0.1, 0.5), (300, 0, 0.02)]:
        lab.channel.move({lab.nodes[1]: (metres, 0)})
        assert least <= share_heard(lab) <= most, metres


def test_without_fading_the_range_has_an_edge(make_lab):
    lab = make_lab(chain(2, 170), wifi=Wifi(fading=0))
    assert share_heard(lab) > 0.97
    lab.channel.move({lab.nodes[1]: (200, 0)})
    assert share_heard(lab) == 0


def test_airtime_is_counted_by_node_and_kind(make_lab):
    lab = make_lab(chain(2, 20), wifi=Wifi(), family="dual")
    a, b = lab.nodes
    routing = send(lab, a, "10.0.0.255", 26269, 10)
    assert (routing.routing, routing.data) == (pytest.approx(10 * FRAME_SECONDS, abs=1e-5), 0)
    data = send(lab, a, "10.0.0.255", 10_000, 5)
    assert (data.control, data.data) == (0, pytest.approx(5 * FRAME_SECONDS, abs=1e-5))

    for address in (b.address, b.address6, b.link_locals[0]):
        before = lab.channel.usage()
        a.run("ping", "-nqc1", "-W10", "-I", "wlan0", address)
        spent = (lab.channel.usage() - before).nodes[a]
        assert spent.discovery > 0 and spent.other > 0 and spent.routing == spent.data == 0

    with a.socket(version=6) as sender:
        sender.sendto(b"hello", (b.address6, 6696))
    wait_for(lambda: lab.channel.usage().nodes[a].routing > routing.routing, "Babel to count")
    assert lab.channel.usage().nodes[b].routing == 0


def test_a_vanished_node_costs_every_retry_and_gives_no_carrier_event(make_lab):
    lab = make_lab(chain(2, 20), wifi=Wifi(rate="1"))
    a, b = lab.nodes
    a.ip(f"neighbor add {b.address} lladdr {lab.channel.radios[b].mac} dev wlan0")
    with bound_socket(b) as receiver:
        port = receiver.getsockname()[1]
        assert send(lab, a, b.address, port, 1).data < 3 * FRAME_SECONDS
        lab.channel.vanish(b)
        assert send(lab, a, b.address, port, 1).data > 6.5 * FRAME_SECONDS
    assert "LOWER_UP" in a.ip("link show wlan0")
    lab.channel.move({b: (20, 0)})
    assert a.ping(b, 10)


def test_tcp_gets_no_more_than_the_rate(make_lab):
    lab = make_lab(chain(2, 20), wifi=Wifi(rate="2"))
    before = lab.channel.usage()
    with Stream(*lab.nodes) as stream:
        wait_for(lambda: stream.received > 300_000, "the transfer")
    usage = lab.channel.usage() - before
    assert 8 * stream.received / 2e6 < usage.total.data < 1.2 * usage.seconds


def test_an_interferer_takes_the_channel_until_it_stops(make_lab):
    lab = make_lab(chain(2, 80), wifi=Wifi())
    lab.channel.interfere((80, 10), 1)
    assert share_heard(lab, 50) < 0.1
    lab.channel.interfere((80, 10), 0)
    wait_for(lambda: share_heard(lab, 50) > 0.9, "broadcasts to be heard again", 20)


def test_a_stalled_channel_says_that_it_was_late(make_lab):
    channel = make_lab(chain(2), wifi=Wifi()).channel
    before = channel.usage()
    channel.process.send_signal(SIGSTOP)
    time.sleep(1)
    channel.process.send_signal(SIGCONT)
    wait_for(lambda: (channel.usage() - before).late_seconds > 0.7, "the lateness", 10)


def test_mistakes_are_named(make_lab):
    with pytest.raises(LabError, match="rate must be"):
        Wifi(rate="7")
    with pytest.raises(LabError, match="fading must be"):
        Wifi(fading=-1)
    with pytest.raises(TopologyError, match="where its nodes are"):
        make_lab(Topology("ab", []), wifi=Wifi())
    with pytest.raises(LabError, match=r"no 802\.11 channel"):
        make_lab(line(2)).channel.usage()
    lab = make_lab(chain(2), wifi=Wifi())
    with pytest.raises(LabError, match=r"use lab\.channel"):
        lab.air.cut(*lab.nodes)
    lab.channel.process.kill()
    with pytest.raises(LabError, match="has ended"):
        lab.channel.usage()
