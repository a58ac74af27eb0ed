"""The 802.11 channel itself, with no daemons. Airtime is on the channel's clock, so it is exact."""

import contextlib
import itertools
import math
import operator
import socket
import statistics
import time
from dataclasses import replace
from signal import SIGCONT, SIGSTOP

import pytest

from dsdvd.lab import LabError, Wifi, wait_for
from dsdvd.lab.channel import FLAT
from dsdvd.lab.load import Stream
from dsdvd.lab.traffic import bound_socket
from dsdvd.lab.waiting import paced
from dsdvd.topology.generate import line
from dsdvd.topology.layouts import chain
from dsdvd.topology.model import Topology, TopologyError
from dsdvd.topology.terrain import Terrain

PAYLOAD = 100
# The preamble, then 802.11, LLC, IP and UDP headers and the checksum around it, at 1 Mbit/s.
FRAME_SECONDS = 192e-6 + 8e-6 * (24 + 8 + 20 + 8 + PAYLOAD + 4)
QOS_SECONDS = {"g": 0, "n": 2 * 8e-6}
EDGE = 185  # metres, at which the mean signal is just too weak


def send(lab, source, address, port, count):
    """Returns the source's airtime, once the channel has had time for it all."""
    before = lab.channel.usage()
    with source.socket() as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        for _ in paced(0.005, count):
            sender.sendto(bytes(PAYLOAD), (address, port))
    return (drained(lab) - before).nodes[source]


def drained(lab):
    sent_at = lab.channel.usage().seconds
    wait_for(lambda: lab.channel.usage().seconds > sent_at + 0.6, "the queue to empty")
    return lab.channel.usage()


def exchange(lab, count):
    """Nodes 0 and 1 broadcast in turn, each every 10 ms. Returns which of each one's arrived."""
    with contextlib.ExitStack() as stack:
        ends = [stack.enter_context(bound_socket(node)) for node in lab.nodes]
        for end in ends:
            end.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
            end.setblocking(False)
        heard = set()

        def collect():
            for end in ends:
                with contextlib.suppress(BlockingIOError):
                    while True:
                        heard.add(int.from_bytes(end.recv(2)))

        for number in range(2 * count):
            sender, receiver = ends[number % 2], ends[1 - number % 2]
            sender.sendto(number.to_bytes(2), ("10.0.0.255", receiver.getsockname()[1]))
            time.sleep(0.005)  # with no burst after a stall, since those frames would collide
            collect()
        drained(lab)
        collect()
    return [[number in heard for number in range(first, 2 * count, 2)] for first in (0, 1)]


def agreement(these, those):
    return statistics.mean(map(operator.eq, these, those))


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


def test_shade_is_one_way(make_lab):
    lab = make_lab(chain(2, 100), wifi=Wifi(fading=0))  # with 8 dB to spare
    for losses, arrive in [({(0, 1): 10}, [0, 1]), ({(0, 1): 6, (1, 0): 10}, [1, 0])]:
        lab.channel.shade(losses)
        assert list(map(statistics.mean, exchange(lab, 30))) == pytest.approx(arrive, abs=0.2)


def test_the_seed_draws_the_shade_that_the_simulator_has(make_lab):
    terrain = Terrain(fades=0)
    shade = terrain.shade(2, seed=2)
    assert shade[0, 1] - shade[1, 0] > 1
    metres = EDGE / 10 ** (statistics.mean(shade.values()) / 30)
    lab = make_lab(chain(2, metres), wifi=Wifi(2, fading=0, terrain=terrain))
    arrive = [0, 1]
    assert list(map(statistics.mean, exchange(lab, 30))) == pytest.approx(arrive, abs=0.2)


def test_fades_last_and_end_and_are_the_same_both_ways(make_lab):
    terrain = replace(FLAT, fades=4, fade_time=0.2)
    lab = make_lab(chain(2, EDGE), wifi=Wifi(fading=0, terrain=terrain))
    there, back = exchange(lab, 800)
    assert 0.25 < statistics.mean(there) < 0.75
    # Independent draws would agree half of the time.
    assert agreement(there, there[1:]) > 0.75 and agreement(there, back) > 0.75
    assert agreement(there, there[100:]) < 0.72


def test_n_carries_more_than_g(make_lab):
    def bits_per_second_of_airtime(standard):
        lab = make_lab(chain(2, 10), wifi=Wifi(fading=0, standard=standard))
        with Stream(*lab.nodes) as stream:
            wait_for(lambda: stream.received > 3e6, "Minstrel to find the rate")
            before, received = lab.channel.usage(), stream.received
            wait_for(lambda: stream.received > received + 6e6, "the transfer")
            return 8 * (stream.received - received) / (lab.channel.usage() - before).total.all

    # One stream of 802.11n sends at 65 Mbit/s, and comes near that only in aggregates.
    assert bits_per_second_of_airtime("g") < 45e6 < bits_per_second_of_airtime("n") < 65e6


@pytest.mark.parametrize(("tos", "least", "most"), [(0, 0.03, 0.09), (0xC0, 0.13, 0.3)])
def test_an_aggregate_is_counted_by_its_frames_and_urgent_ones_go_alone(make_lab, tos, least, most):
    lab = make_lab(chain(2, 10), wifi=Wifi(fading=0, standard="n"))
    a, b = lab.nodes
    assert a.ping(b, 10)
    with a.socket() as bulk, a.socket() as routing:
        routing.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
        for burst in paced(0.02, 150):
            if burst == 100:  # Minstrel has found the rate
                before = drained(lab)
            for _ in range(10):
                bulk.sendto(bytes(1400), (b.address, 10_000))
                routing.sendto(bytes(10), (b.address, 26269))
    spent = (drained(lab) - before).nodes[a]
    assert least < spent.routing / spent.data < most  # by size, 0.05


def test_n_outlasts_lost_acknowledgements_while_pairs_agree_to_aggregate(make_lab):
    lab = make_lab(chain(16, 0.01), wifi=Wifi(fading=1, standard="n"))
    pairs = list(itertools.combinations(range(16), 2))
    lab.channel.shade(dict.fromkeys(pairs, 64))  # a third of all frames, in one direction
    for number in paced(0.05, len(pairs)):
        a, b = (lab.nodes[index] for index in pairs[number])
        a.ip(f"neighbor add {b.address} lladdr {lab.channel.radios[b].mac} dev wlan0")
        with a.socket() as sender:
            for _ in range(6):
                sender.sendto(bytes(10), (b.address, 10_000))
    assert drained(lab).total.data > 0


@pytest.mark.parametrize("standard", "gn")
def test_padded_probes_count_in_full(make_lab, standard):
    lab = make_lab(chain(2, 20), wifi=Wifi(standard=standard))
    a = lab.nodes[0]
    solicitation = b"\x60" + bytes(5) + b"\x3a\xff" + bytes(32) + b"\x87"
    size = 20 + 8 + PAYLOAD + 1000
    with a.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)) as sender:
        for kind, probe in [(0x0806, b""), (0x86DD, solicitation)]:
            before = drained(lab)
            sender.sendto(probe.ljust(size, b"\0"), ("wlan0", kind, 0, 0, b"\xff" * 6))
            seconds = FRAME_SECONDS + QOS_SECONDS[standard] + 1000 * 8e-6
            assert (drained(lab) - before).nodes[a].discovery == pytest.approx(seconds, abs=1e-5)


@pytest.mark.parametrize("standard", "gn")
def test_airtime_is_counted_by_node_and_kind(make_lab, standard):
    lab = make_lab(chain(2, 20), wifi=Wifi(standard=standard), family="dual")
    a, b = lab.nodes
    frame = FRAME_SECONDS + QOS_SECONDS[standard]
    routing = send(lab, a, "10.0.0.255", 26269, 10)
    assert (routing.routing, routing.data) == (pytest.approx(10 * frame, abs=1e-5), 0)
    data = send(lab, a, "10.0.0.255", 10_000, 5)
    assert (data.control, data.data) == (0, pytest.approx(5 * frame, abs=1e-5))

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
    with pytest.raises(LabError, match="standard must be g or n"):
        Wifi(standard="ac")
    with pytest.raises(LabError, match="aerials must be"):
        Wifi(terrain=Terrain(aerials=math.nan))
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
