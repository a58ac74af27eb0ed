import pytest

from dsdvd.protocol.addresses import make_destination, parse_address, parse_prefix
from dsdvd.protocol.messages import HOP_COST, INFINITY, Goodbye, Hello, Packet, Record, Update
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.ns3 import Ns3Codec

A, B = parse_address("10.0.0.1"), parse_address("10.0.0.2")
CODEC = Ns3Codec()


def packet(*messages):
    return Packet(0, 0, False, list(messages))


def test_hop_counts_on_the_wire_include_the_link_to_the_receiver():
    datagram = bytes.fromhex("0a000001 00000001 00000064  0a000002 00000003 00000008")
    update = packet(Update([Record(A, 100, 0, 0), Record(B, 8, 2, 2 * HOP_COST)]))
    assert CODEC.encode(update, 1472) == [datagram]
    assert CODEC.decode(datagram) == (update, 0)


@pytest.mark.parametrize("hops", ["00000000", "00000002", "ffffffff"])
def test_an_odd_number_is_unreachable_whatever_the_hop_count(hops):
    decoded = CODEC.decode(bytes.fromhex(f"0a000001 {hops} 00000065"))
    assert decoded == (packet(Update([Record(A, 101, 0, INFINITY)])), 0)


def test_impossible_hop_counts_are_counted_and_the_rest_is_kept():
    datagram = "0a000002 00000000 00000002 0a000002 ffffffff 00000002 0a000001 00000001 00000002"
    assert CODEC.decode(bytes.fromhex(datagram)) == (packet(Update([Record(A, 2, 0, 0)])), 2)


@pytest.mark.parametrize("size", [0, 11, 13])
def test_a_datagram_must_be_whole_records(size):
    with pytest.raises(MalformedError):
        CODEC.decode(bytes(size))


def test_a_long_table_is_split_between_records():
    records = [Record(A + n, 2, 1, HOP_COST) for n in range(300)]
    datagrams = CODEC.encode(packet(Update(records)), 1472)
    assert [len(datagram) for datagram in datagrams] == [1464, 1464, 672]
    assert [r for d in datagrams for r in CODEC.decode(d).packet.messages[0].records] == records


def test_what_the_format_cannot_carry_is_left_out():
    network = make_destination(parse_prefix("10.9.0.0/24"), A)
    update = Update([Record(network, 2, 0, 0), Record(parse_address("fd00::1"), 2, 0, 0)])
    assert CODEC.encode(packet(Hello(5, 0), Goodbye(), update), 1472) == []
