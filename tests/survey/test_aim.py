"""`dsdvctl aim`: its meter in virtual time, and then among real daemons."""

import json
import random
import re
import signal
import statistics
import subprocess
import time
from contextlib import suppress

import msgpack
import pytest

from dsdvd.client.control import CommandError
from dsdvd.ctl.station import Station
from dsdvd.lab import Lab, wait_for
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.airtime import Budget
from dsdvd.questions.aim import LEASE, Meter, Responder, gap
from dsdvd.topology.model import Link, Topology
from dsdvd.wire import beacons
from dsdvd.wire.beacons import Call, Response
from dsdvd.wire.codec import MalformedError
from tests import released
from tests.ctl.served import DSDVCTL
from tests.ctl.test_manuals import ROOT, fields, mentioned
from tests.faults.tools import ask, assert_no_bug
from tests.survey.test_questions import KEY, OTHER, keyed

GAP = 0.05
EXAMPLES = (Call(7, 41, parse_address("10.0.0.3"), 1.8), Response(7, 38, 41, 30, 0.05))


class Pair:
    """Both ends, on a link whose frames take 2 ms."""

    def __init__(self, seed=1, *, responds=True):
        self.meter, self.responder = Meter(1, 2), Responder(1) if responds else None
        self.now, self._rng = 0.0, random.Random(seed)

    def run(self, seconds, out, back):
        for _ in range(round(seconds / GAP)):
            self.now = now = self.now + GAP
            self.meter.until = now + LEASE
            call, arrives = self.meter.next_frame(now), self._rng.random() < out
            if arrives and call and self.responder:
                self.responder.on_call(call, now + 0.002)
            elif arrives and not call and back:
                self.meter.on_answer(now + 0.004)
            if self.responder and now < self.responder.until:
                response = self.responder.next_frame(GAP)
                if self._rng.random() < back:
                    self.meter.on_response(response, now + 0.02)
        return self.meter.read(self.now + 0.03)


def test_a_clean_link_reads_exactly_so():
    assert Pair().run(5, 1, 1) == ("answered", 1, 1, False, pytest.approx(0.004))


@pytest.mark.parametrize("before", [(1, 1), (0.2, 0.2), (0, 1), (1, 0)])
@pytest.mark.parametrize(("out", "back"), [(1, 1), (0.3, 0.9), (0.9, 0.3), (0.25, 0.25)])
def test_each_direction_is_read_truly_soon_after_a_change(before, out, back):
    pairs = [Pair(seed) for seed in range(30)]
    for pair in pairs:
        pair.run(6, *before)
    readings = [pair.run(2.5, out, back) for pair in pairs]
    assert statistics.mean(one.tx for one in readings) == pytest.approx(out, abs=0.05)
    assert statistics.mean(one.rx for one in readings) == pytest.approx(back, abs=0.05)


def test_a_link_that_dies_falls_and_then_is_silent():
    pair = Pair()
    pair.run(5, 1, 1)
    assert pair.run(1, 1, 0).rx == pytest.approx(0.5, abs=0.06)
    assert pair.run(1.1, 1, 0).outcome == "silent"


def test_echoes_stand_in_for_a_daemon_that_takes_no_part():
    pairs = [Pair(seed, responds=False) for seed in range(30)]
    assert {pair.run(4, 1, 1)[:4] for pair in pairs} == {("kernel", 1, None, False)}
    shares = [pair.run(2.5, 0.4, 1).tx for pair in pairs]
    assert statistics.mean(shares) == pytest.approx(0.4, abs=0.05)


def test_a_responder_that_restarts_is_measured_afresh():
    pair = Pair()
    pair.run(5, 1, 1)
    pair.responder = Responder(1)
    assert pair.run(1, 1, 1)[:3] == ("answered", 1, 1)


def test_a_lease_is_bounded_and_a_repeated_call_does_not_renew_it():
    responder = Responder(1)
    responder.on_call(Call(1, 5, 2, 60.0), 0)
    responder.on_call(Call(1, 5, 2, 60.0), 1)
    assert responder.until == LEASE and responder.next_frame(GAP).heard == 1


@pytest.mark.parametrize("neighbors", [1, 10, 200])
def test_the_pace_leaves_room_in_the_budget(neighbors):
    budget = Budget()
    budget.set_neighbors(4, neighbors)
    for links in (1, 8):
        assert links * 0.001 / gap(0.001, budget, links, 0) < 0.61 * budget.share(0)


@pytest.mark.parametrize("beacon", EXAMPLES)
def test_the_documented_bytes_are_written_and_read_and_later_fields_skipped(beacon):
    data = beacons.encode(beacon, [], 1, 2)
    assert f"`{data.hex(' ')}`" in (ROOT / "docs/wire-format.md").read_text()
    later = data[:4] + msgpack.packb([*msgpack.unpackb(data[4:]), "new"])
    assert beacons.decode(data) == beacons.decode(later) == beacon
    for end in range(len(data)):
        with pytest.raises(MalformedError):
            beacons.decode(data[:end])
        for byte in range(256):
            with suppress(MalformedError):
                assert beacons.decode(data[:end] + bytes([byte]) + data[end + 1 :]).number >= 0


STATION = """Station 02:00:00:00:01:00 (on wlan0)
\tinactive time:\t{} ms
\trx packets:\t212
\ttx packets:\t{}
\tsignal:  \t-71 [-73, -75] dBm
\tsignal avg:\t-70 dBm
\ttx bitrate:\t19.5 MBit/s MCS 2
"""


def test_only_fresh_figures_of_that_station_are_shown():
    parse, nothing = Station().parse, {"signal": None, "bitrate": None}
    assert parse(STATION.format(40, 9)) == {"signal": -71, "bitrate": None}
    assert parse(STATION.format(40, 9)) == {"signal": -71, "bitrate": None}
    assert parse(STATION.format(40, 12)) == {"signal": -71, "bitrate": 19_500_000}
    assert parse(STATION.format(9000, 15)) == nothing
    brcmfmac = STATION.replace("\tinactive time:\t{} ms\n", "")
    assert parse(brcmfmac.format(18)) == parse("") == nothing


@pytest.fixture(scope="module")
def lab():
    """`house` is in range of the others, and `stranger` has another key."""
    names = ["house", "barn", "old", "stranger"]
    with Lab(Topology(names, [Link(0, n) for n in (1, 2, 3)]), family="dual") as lab:
        house, barn, old, stranger = lab.nodes
        stranger.start(config=keyed(lab, OTHER))
        config = keyed(lab, KEY)
        lab.start(nodes=[house, barn], config=config)
        old.start(config=config, executable=released.executable("1.1.0"))
        for version in (4, 6):
            lab.wait_routed([house, barn, old], version)
        yield lab
        assert_no_bug(lab)
        assert not any(node.daemon.events("task_failed") for node in lab.nodes)


def wait_reading(node, address, outcome, tx=(0.9, 1), rx=None):
    def fits():
        found = ask(node, "aim", address=address).result
        shares = ((found["tx_quality"], tx), (found["rx_quality"], rx))
        within = all(not ends or (x is not None and ends[0] <= x <= ends[1]) for x, ends in shares)
        timed = found["round_trip"] and not found["few_samples"]
        return found["outcome"] == outcome and within and timed and found

    return wait_for(fits, f"{outcome} from {address}, with {tx} and {rx}", 60, 0.2)


COUNTER = """table ip count { chain in { type filter hook input priority 0
udp dport 26270 meta pkttype broadcast counter; }; }"""


def beacons_heard(nodes):
    listings = (node.run("nft", "list table ip count").stdout for node in nodes)
    return [int(re.search(r"packets (\d+)", listing)[1]) for listing in listings]


def wait_quiet(nodes):
    def quiet():
        before = beacons_heard(nodes)
        time.sleep(0.5)
        return beacons_heard(nodes) == before

    wait_for(quiet, "the beacons to stop", 60)


@pytest.mark.parametrize("kind", ["address", "address6"])
def test_both_directions_of_a_real_link(lab, kind):
    house, barn, *_ = lab.nodes
    address = getattr(barn, kind)
    lab.air.link(house, barn, 0.5, 0)
    wait_reading(house, address, "answered", (0.3, 0.7), (0.9, 1))
    lab.air.link(house, barn, 0, 0.5)
    found = wait_reading(house, address, "answered", (0.9, 1), (0.3, 0.7))
    lab.air.link(house, barn)
    assert found["mac"] == lab.air.radios[barn].mac and found["neighbor"]
    assert ask(barn, "interfaces").items[0]["airtime"]["seconds"]["spare"] > 0.01


@pytest.mark.parametrize("kind", ["address", "address6"])
def test_the_last_release_is_measured_one_way(lab, kind):
    house, _, old, _ = lab.nodes
    lab.air.link(house, old, 0.5, 0)
    found = wait_reading(house, getattr(old, kind), "kernel", (0.3, 0.7))
    lab.air.link(house, old)
    assert found["rx_quality"] is None and found["neighbor"]["rx_quality"] > 0


def test_a_daemon_with_another_key_takes_no_part(lab):
    house, *_, stranger = lab.nodes
    assert wait_reading(house, stranger.address, "kernel")["neighbor"] is None


def test_it_needs_no_link_that_routing_knows(make_lab):
    lab = make_lab(Topology(["a", "b"], [Link(0, 1, 0.6, 0.6)]), addressing="/32")
    a, b = lab.nodes
    rules = "table ip deaf { chain in { type filter hook input priority 0; udp dport 26269 drop;};}"
    for node in lab.nodes:
        node.run("nft", rules)
    lab.start()
    assert wait_reading(a, b.address, "answered", (0.2, 0.6), (0.2, 0.6))["neighbor"] is None


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGSTOP])
def test_both_ends_stop_with_the_command(lab, ending):
    house, _ = ends = lab.nodes[:2]
    wait_for(lambda: "barn" in str(ask(house, "names", wait=1).items), "barn's name", 120)
    command = (DSDVCTL, "--socket", house.daemon.socket_path, "--hosts", "/dev/null", "aim", "barn")
    for node in ends:
        node.run("nft", "-f", "-", input=f"table ip count\ndelete table ip count\n{COUNTER}")
    process = house.spawn(*command, stdout=subprocess.PIPE, text=True)
    try:
        assert process.stdout.readline().startswith("Aiming at 10.0.0.2 (barn) on wlan0.")
        assert any(
            line.count("100%") == 2 for line, _ in zip(process.stdout, range(200), strict=False)
        )
        assert all(beacons_heard(ends))
        process.send_signal(ending)
        wait_quiet(ends)
    finally:
        process.kill()
        process.communicate()


def test_what_cannot_be_measured_is_said(lab):
    house = lab.nodes[0]
    for arguments, message in (
        ({"address": house.address}, "is this node"),
        ({"address": "10.0.0.2", "interface": "eth9"}, "interfaces are wlan0"),
        ({"address": "224.0.0.1"}, "no node can have"),
    ):
        with pytest.raises(CommandError, match=message):
            ask(house, "aim", **arguments)
    result = house.daemon.ctl("aim", "10.0.0.99", "--duration", 0, "--json", check=False)
    reading = json.loads(result.stdout)
    assert (result.returncode, reading["outcome"]) == (1, "silent")
    assert fields(reading) <= mentioned((ROOT / "docs/control.md").read_text())
