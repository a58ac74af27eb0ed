import re
from pathlib import Path

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsdvd.protocol.addresses import IPV6, make_destination, network_of, parse_address
from dsdvd.protocol.messages import HOP_COST, INFINITY, OLD, Hello, Packet, Probe, Record, Update
from dsdvd.wire.codec import MalformedError, VersionError
from dsdvd.wire.native import NativeCodec
from tests.wire.examples import EXAMPLES

CODEC = NativeCodec()
HOST = parse_address("10.0.0.1")
VECTORS = Path(__file__).with_name("vectors.md")
seeded = settings(derandomize=True, deadline=None, database=None)


def datagram(*messages, trailer=b""):
    return b"DV\x01" + bytes([len(trailer)]) + msgpack.packb([1, 2, *messages]) + trailer


def records(family):
    width, flag = (32, 0) if family == 4 else (128, IPV6)
    hosts = st.integers(1, 2**width - 1).map(lambda number: number | flag)
    networks = st.builds(
        make_destination, st.builds(network_of, hosts, st.integers(0, width)), hosts
    )

    def build(destination, sequence, hops, extra, age):
        if sequence & 1:
            return Record(destination, sequence, 0, INFINITY, OLD)
        return Record(destination, sequence, hops, hops and hops * HOP_COST + extra, age)

    ages = st.just(OLD) | st.integers(0, 60000).map(lambda ticks: ticks / 100)
    numbers = (st.integers(0, 2**32 - 1), st.integers(0, 4095), st.integers(0, 10**6))
    record = st.builds(build, hosts | networks, *numbers, ages)
    return st.lists(record, min_size=1, max_size=60, unique_by=lambda r: r.destination)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_documented_bytes_are_what_is_sent_and_understood(name):
    documented = dict(
        re.findall(r"^\| ([^|]+) \| [^|]+ \| `(44 56 [0-9a-f ]+)` \|$", VECTORS.read_text(), re.M)
    )
    assert documented.keys() == EXAMPLES.keys()
    family, packet = EXAMPLES[name]
    wire = bytes.fromhex(documented[name])
    assert NativeCodec(family).encode(packet, 1472) == [wire]
    assert NativeCodec(family).decode(wire) == (packet, 0)


@pytest.mark.parametrize("family", [4, 6])
@seeded
@given(data=st.data(), limit=st.integers(128, 1472))
def test_an_update_splits_into_datagrams_that_stand_alone(family, data, limit):
    sent = data.draw(records(family))
    serials = range(11, 11 + len(sent))
    codec = NativeCodec(family)
    datagrams = codec.encode(Packet(9, 5, True, [Update(sent, 10, 99, 120, serials)]), limit)
    assert max(map(len, datagrams)) <= limit
    packets = [codec.decode(one).packet for one in datagrams]
    assert [packet.counted for packet in packets] == [True] + [False] * (len(packets) - 1)
    reached = 10
    for update in (message for packet in packets for message in packet.messages):
        assert (update.after, update.head) == (reached, 120)
        assert list(update.records) == sorted(sent[update.after - 10 : update.upto - 10])
        reached = update.upto
    assert reached == 99


def test_a_full_dump_fills_its_datagrams():
    table = [Record(HOST + n, 100, 3, 48, OLD) for n in range(2000)]
    sizes = list(map(len, CODEC.encode(Packet(9, 5, True, [Update(table)]), 1472)))
    assert all(1400 < size <= 1472 for size in sizes[:-1])


def test_a_long_hello_is_split():
    heard = [(HOST + 70000 * n, 100) for n in range(256)]
    datagrams = CODEC.encode(Packet(9, 5, True, [Hello(5, 1, heard)]), 500)
    hellos = [message for one in datagrams for message in CODEC.decode(one).packet.messages]
    assert max(map(len, datagrams)) <= 500
    assert [pair for hello in hellos for pair in hello.heard] == heard


def test_what_a_later_release_may_add_is_skipped():
    decoded = CODEC.decode(
        datagram(
            [99, {"new": 1}],
            [2, 7, "extra"],
            [1, 0, 1, 1, 4, 6, [HOST, 2, 1, 0, 0, "column"], [], "extra"],
            [1, 0, 1, 1, 6, 5, [1, 2, 1, 0, 0], []],
            trailer=b"signature",
        )
    )
    assert decoded.packet.messages == [Probe(7), Update([Record(HOST, 2, 1, 16, OLD)], 0, 1, 1)]


def test_bad_records_are_counted_and_their_neighbours_kept():
    hosts = [HOST, 2, 1, 0, 0, 1, 2, 5000, 0, 0, 1, 2, 1, -1, 0]
    networks = [24, HOST, HOST, 2, 1, 0, 0, 40, HOST, 0, 2, 1, 0, 0]
    decoded = CODEC.decode(datagram([1, 0, 1, 1, 4, 5, hosts, networks]))
    assert decoded.bad_records == 4
    assert [record.destination for record in decoded.packet.messages[0].records] == [HOST]


@pytest.mark.parametrize(
    "bad",
    [
        b"",
        b"hello",
        b"DV\x01\xff\x90",
        b"DV\x01\x00\xdd\xff\xff\xff\xff",
        b"DV\x01\x00" + b"\x91" * 2000,
        datagram([2, 1])[:-1],
        datagram([]),
        datagram([2, "token"]),
        datagram([1, 5, 1, 1, 4, 5, [], []]),
        datagram([1, 0, 1, 1, 4, 5, [HOST, 2.0, 1, 0, 0], []]),
        datagram([1, 0, 1, 1, 4, 5, [HOST, 2], []]),
    ],
    ids=range(11),
)
def test_a_malformed_datagram_raises_only_its_own_error(bad):
    with pytest.raises(MalformedError):
        CODEC.decode(bad)


def test_another_version_is_named():
    with pytest.raises(VersionError, match="version 2"):
        CODEC.decode(b"DV\x02\x00anything")
