"""A lab host in range of a relay sends a bounded flood."""

import random
from collections import Counter
from ipaddress import ip_address

import pytest

from dsdvd.daemon.logs import BURST, REFILL_TIME
from dsdvd.lab import wait_for
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.messages import CatchUp, Hello, Packet, Probe, Record, Request, Update
from dsdvd.topology.generate import line
from dsdvd.wire.keys import generate_key
from dsdvd.wire.native import NativeCodec
from tests.auth.tape import Tape
from tests.faults.tools import (
    Stranger,
    ask,
    assert_lossless,
    assert_no_bug,
    counter,
    flowing,
    ours,
    running,
    status,
)

BATCH = 500  # Fits the daemon's socket, so that it has to deal with every one.
BATCHES = 10
MAX_GROWTH = 1_000_000


def invented(rng):
    return str(ip_address("10.128.0.0") + rng.getrandbits(22))


def junk(rng, _):
    start = rng.choice([b"", b"DV\x01\x00", b"DV\x01\x00\x94", b"DV\x09\x00", b"DV\x01\x30"])
    return invented(rng), start + rng.randbytes(rng.randrange(1, 600))


def newcomer(rng, target):
    """Well formed, and claims to hear the target."""
    source = invented(rng)
    messages = [
        Hello(5, 1, [(target, 100)] * rng.randrange(2)),
        Update([Record(parse_address(source), 2, 0, 0)], 0, 1, 1, [1]),
        rng.choice([Probe(1), CatchUp(0), Request(target, 2, 9)]),
    ]
    packet = Packet(rng.randrange(1, 1 << 32), 1, True, messages)
    return source, NativeCodec(4).encode(packet, 1400)[0]


@pytest.mark.parametrize(
    ("kind", "keyed"),
    [("junk", False), ("newcomers", False), ("junk and newcomers", True), ("replays", True)],
)
def test_memory_and_logs_stay_bounded_and_traffic_flows(make_lab, kind, keyed):
    lab = make_lab(line(3))
    a, relay, c = lab.nodes
    host = lab.add_host("stranger")
    lab.air.attach(host, "wlan0", "10.0.0.99/24")
    lab.air.link(host, relay)
    lab.air.link(host, a)
    key = lab.directory / "key"
    key.write_text(generate_key())
    rng, target = random.Random(1), parse_address(relay.address)
    makers = [junk] * ("junk" in kind) + [newcomer] * ("newcomers" in kind)

    with Tape(host) as tape, Stranger(host) as stranger:
        running(lab, *["--key-file", key] * keyed)
        flows = [flowing(lab, a, c), flowing(lab, c, a)]
        recording = [frame[42:] for frame in tape.frames(lab.air.radios[a])]
        assert recording
        lab.air.cut(host, a)

        def replay(rng, _):
            return rng.choice([a.address, invented(rng)]), rng.choice(recording)

        def flood():
            for _ in range(BATCHES):
                goal = counter(relay, "datagrams_received") + BATCH
                for _ in range(BATCH):
                    stranger.send(*rng.choice(makers or [replay])(rng, target))
                wait_for(lambda n=goal: counter(relay, "datagrams_received") >= n, "a batch")
            return relay.daemon.resident_bytes()

        # The first round fills every table, so the second has nothing left to take.
        before, filled, after = relay.daemon.resident_bytes(), flood(), flood()
    assert_lossless(*flows)
    assert filled - before < 5 * MAX_GROWTH
    assert after - filled < MAX_GROWTH
    assert ours(relay) == {a.address, c.address}
    neighbors = ask(relay, "neighbors")
    assert max(len(neighbors.items), len(neighbors.result["rejected"])) == 256
    lines = Counter(event["event"] for event in relay.daemon.events())
    assert max(lines.values()) <= BURST + status(relay)["uptime"] / REFILL_TIME
    assert_no_bug(lab)
