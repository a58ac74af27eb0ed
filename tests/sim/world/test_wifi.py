"""The 802.11 channel. Expected values are the standard's, or were measured on ns-3 3.37."""

import random
import statistics

import pytest
from pytest import approx

from dsdvd.sim.results import simulate
from dsdvd.sim.world.clock import Clock
from dsdvd.sim.world.network import Host
from dsdvd.sim.world.scenario import (
    Cut,
    Flow,
    Mend,
    Restart,
    Scenario,
    Transfer,
    Wifi,
    node_address,
)
from dsdvd.sim.world.wifi.airtime import AirtimeMeter
from dsdvd.sim.world.wifi.medium import WifiMedium, placed
from dsdvd.sim.world.wifi.phy import RATES
from dsdvd.topology.model import TopologyError
from dsdvd.topology.movement import RandomWaypoint
from tests.sim.runs import mesh

STEADY, FADING = Wifi(fading=0), Wifi()


class Bench:
    """Radios on a line, at these distances from its start."""

    def __init__(self, *metres, wifi=STEADY, topology=None):
        self.clock, self.heard = Clock(), []
        topology = topology or placed([(x, 0) for x in metres], wifi)
        self.medium = WifiMedium(topology, wifi, self.clock, random.Random(1))
        self.radios = self.medium.radios

    def send(self, sender, to=None, size=60, count=1, gap=0.05, kind="routing"):
        def send():
            receivers = self.medium.hearers(sender) if to is None else [to]
            unicast = to is not None
            self.medium.send(sender, receivers, note, unicast=unicast, size=size, kind=kind)

        def note(receiver, signal):
            self.heard.append((receiver, signal, self.clock.now))

        for number in range(count):
            self.clock.after(number * gap, send)
        return self

    def count(self, receiver=1):
        self.clock.run_until(self.clock.now + 1000)
        return sum(got[0] == receiver for got in self.heard)


class StaticNode(Host):
    """Routes along a line."""

    def start(self):
        others = set(range(self.medium.size)) - {self.index}
        hops = {node_address(n): self.index + (1 if n > self.index else -1) for n in others}
        self.network.install(self.index, hops)

    def stop(self, restart):
        pass

    def table(self):
        return []


def static(metres, duration, wifi=FADING, **scenario):
    topology = placed([(x, 0) for x in metres], wifi)
    return simulate(Scenario(topology, duration, channel=wifi, **scenario), StaticNode).report


@pytest.mark.parametrize(("mbps", "micros"), [(1, 12480), (5.5, 2427), (6, 2078), (54, 254)])
def test_frame_times(mbps, micros):
    assert RATES[mbps].duration(1536) == approx(micros * 1e-6)


def test_a_broadcast_goes_once_at_the_slowest_rate_and_reports_its_signal():
    bench = Bench(0, 100, 300).send(0)
    assert (bench.count(1), bench.count(2)) == (1, 0)
    assert bench.radios[0].airtime == {"routing": approx(960e-6)}
    assert bench.heard[0][1] == approx(16.02 - 40 - 60)


@pytest.mark.parametrize(("metres", "share"), [(110, 0.97), (140, 0.85), (170, 0.6), (230, 0.07)])
def test_broadcasts_fade_with_distance(metres, share):
    bench = Bench(0, metres, wifi=Wifi()).send(0, count=2000)
    assert bench.count() / 2000 == approx(share, abs=0.035)
    assert statistics.pstdev(signal for _, signal, _ in bench.heard) > 0.5


def test_a_long_frame_is_lost_where_a_short_one_arrives():
    wifi = Wifi(fading=0, bitrate=24)
    short = Bench(0, 115, wifi=wifi).send(0, 1, size=28, count=200)
    long = Bench(0, 115, wifi=wifi).send(0, 1, size=1500, count=200)
    assert short.count() == 200
    assert long.count() < 50


def test_an_unanswered_unicast_is_tried_seven_times():
    bench = Bench(0, 500, wifi=Wifi(bitrate=1)).send(0, 1)
    assert bench.count() == 0
    assert bench.radios[0].frames == {"failed": 1, "retries": 6}
    assert bench.radios[0].airtime["routing"] == approx(7 * 960e-6)


def test_a_lost_ack_causes_retries_but_no_second_delivery():
    bench = Bench(wifi=Wifi(3, 1, by_distance=False), topology=mesh((0, 1, 0, 1))).send(0, 1)
    assert bench.count() == 1
    assert bench.radios[0].frames["failed"] == 1
    assert bench.radios[1].airtime == {"ack": approx(7 * 304e-6)}


def test_a_saturated_sender_waits_for_difs_and_half_the_window():
    bench = Bench(0, 10, wifi=Wifi(0, 54)).send(0, 1, size=1500, count=400, gap=0)
    assert bench.count() == bench.radios[0].frames["acked"] == 400
    assert bench.heard[-1][2] / 400 == approx((254 + 10 + 34 + 50 + 7.5 * 20) * 1e-6, rel=0.03)


def test_the_queue_holds_500_frames_for_half_a_second():
    assert Bench(0, 10).send(0, 1, count=600, gap=0).count() == 500
    slow = Bench(0, 10).send(0, size=1500, count=100, gap=0)
    assert slow.count() == approx(0.5 / 0.01268, abs=1)
    assert slow.radios[0].frames["dropped"] == 100 - slow.count()


def test_senders_that_hear_each_other_take_turns_and_hidden_ones_collide():
    def heard_between(metres):
        bench = Bench(0, metres / 2, metres)
        return bench.send(0, size=1500, count=200).send(2, size=1500, count=200).count()

    assert heard_between(100) > 380
    # At 1 Mbit/s the first of two equal signals survives, and the second is lost.
    assert heard_between(340) == approx(200, abs=15)


def test_equal_backoffs_collide():
    bench = Bench(0, 10, 20, wifi=Wifi(0, 54))
    bench.send(0, 1, size=1500, count=400, gap=0).send(2, 1, size=1500, count=400, gap=0)
    assert bench.count() == 800
    retries = sum(bench.radios[node].frames["retries"] for node in (0, 2))
    assert retries / (800 + retries) == approx(0.105, abs=0.04)  # Bianchi's model, two stations.


def test_a_measured_loss_becomes_the_signal_that_gives_it():
    wifi, topology = Wifi(by_distance=False), mesh((0, 1, 0.3, 0.7), (1, 2))
    bench = Bench(wifi=wifi, topology=topology).send(0, count=2000)
    assert (bench.count(1), bench.count(2)) == (approx(1400, abs=70), 0)
    assert bench.send(1, count=2000).count(0) == approx(600, abs=70)
    with pytest.raises(TopologyError, match="position"):
        Bench(wifi=Wifi(), topology=topology)


def test_airtime_is_counted_by_kind_and_neighbourhood():
    bench = Bench(0, 150, 300, 450)
    bench.send(0, count=10).count()
    meter = AirtimeMeter(bench.medium)
    bench.send(0, count=100).send(2, count=200, kind="arp").send(3, count=400)
    bench.send(1, count=800, kind="data").count()
    airtime, frame = meter.read(), 960e-6 / 1000
    assert (airtime.routing, airtime.arp) == approx((500 * frame, 200 * frame))
    assert (airtime.total, airtime.control) == approx((1500 * frame, 700 * frame))
    assert airtime.busiest_neighborhood == approx(600 * frame)
    assert airtime.mean_neighborhood == approx((100 + 300 + 600 + 600) / 4 * frame)


@pytest.mark.parametrize("faults", [[Cut(5, 0, 1), Mend(8, 0, 1)], [Restart(5, 1, "cold", 3)]])
def test_cuts_and_reboots_silence_a_link_while_they_last(faults):
    report = static([0, 50], 12, faults=faults, flows=[Flow((0, 1), 20, 1)])
    assert report.longest_outage == approx(3, abs=0.1)
    assert report.sent - report.delivered == approx(60, abs=1)


def test_moving_nodes_hear_each_other_only_within_range():
    movement = RandomWaypoint(2, 600, 10, 1, (20, 20), seed=1)
    flows = [Flow((0, 1), 10, 1)]
    report = static([0, 1], 200, STEADY, movement=movement, flows=flows)
    assert 0.2 < report.delivery < 0.8
    assert report.delivery_with_path > 0.99


@pytest.mark.parametrize(("metres", "mbps"), [(20, 17), (110, 5.5), (140, 2.9)])
def test_a_transfer_gets_what_tcp_gets_in_the_lab(metres, mbps):
    report = static([0, metres], 6, transfers=[Transfer((0, 1), 1)])
    assert report.transfers[0].throughput / 1e6 == approx(mbps, rel=0.25)


def test_a_transfer_delays_other_traffic_and_resumes_after_a_cut():
    line, flows, transfers = [0, 80, 160], [Flow((0, 2), 10, 1)], [Transfer((0, 2), 1)]
    quiet = static(line, 10, flows=flows)
    loaded = static(line, 10, flows=flows, transfers=transfers)
    assert quiet.delay < 0.005 < 0.05 < loaded.delay
    cut = static(line, 10, transfers=transfers, faults=[Cut(2, 1, 2), Mend(4, 1, 2)])
    assert 0.3 < cut.transfers[0].throughput / loaded.transfers[0].throughput < 0.8


@pytest.mark.parametrize(("metres", "rates"), [(20, {54}), (115, {18}), (175, {6, 9})])
def test_minstrel_finds_the_fastest_rate_that_works(metres, rates):
    bench, used = Bench(0, metres), []
    bench.medium.air.on_attempt = lambda _, frame, __: used.append(frame.rates[0].mbps)
    bench.send(0, 1, size=1500, count=1500, gap=0.005).count()
    assert statistics.mode(used[-300:]) in rates
