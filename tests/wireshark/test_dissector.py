import random
import struct

import msgpack

from dsdvd.protocol.addresses import make_destination, parse_address, parse_prefix, to_bytes
from dsdvd.protocol.messages import (
    INFINITY,
    Answer,
    CatchUp,
    Goodbye,
    Hello,
    Nack,
    Packet,
    Probe,
    Record,
    Request,
    Update,
)
from dsdvd.wire import beacons, survey
from dsdvd.wire.auth_trailer import EMPTY_DATAGRAM, Trailer, sign
from dsdvd.wire.native import NativeCodec
from dsdvd.wire.ns3 import Ns3Codec
from tests.auth.pair import KEY, OTHER_KEY
from tests.wire.examples import SURVEY_EXAMPLES
from tests.wireshark.tshark import dissect

A, B, C = map(parse_address, ["10.0.0.1", "10.0.0.255", "10.0.1.7"])
LAN = make_destination(parse_prefix("192.168.1.0/24"), B)
OTHER_LAN = make_destination(parse_prefix("192.168.2.0/24"), B)
EVERY_MESSAGE = [
    Hello(5.0, 1 << 40, [(B, 80), (C, 0)], uptime=1.5, adopting=True),
    Update(
        [
            Record(A, 0xFFFF_FFFE, 0, 0),
            Record(C, 101, 0, INFINITY),
            Record(LAN, 8, 2, 40, 0.25),
            Record(OTHER_LAN, 10, 3, 48, float("inf")),
        ],
        after=3,
        upto=7,
        head=9,
    ),
    Probe(77),
    Answer(78, 12),
    CatchUp(4),
    Request(LAN, 12, 30),
    Goodbye(),
]


def frame(payload, port=26269, family=4):
    udp = struct.pack("!4H", port, port, 8 + len(payload), 0) + payload
    if family == 6:
        ends = to_bytes(parse_address("fe80::1")) + to_bytes(parse_address("ff02::1"))
        return bytes(12) + struct.pack("!HIHBB", 0x86DD, 6 << 28, len(udp), 17, 1) + ends + udp
    header = struct.pack("!HBxH4xBB2xII", 0x0800, 0x45, 20 + len(udp), 1, 17, A, B)
    return bytes(12) + header + udp


def native(*messages, family=4):
    (datagram,) = NativeCodec(family).encode(Packet(1234, 56, True, messages), 1400)
    return datagram


def ours(fields, prefix="dsdvd."):
    return {k.removeprefix(prefix): " ".join(v) for k, v in fields.items() if k.startswith(prefix)}


def test_figures_from_few_samples_are_marked(tmp_path):
    heard = [(A + n, 90) for n in range(10)]
    hello = Hello(1.0, 0, heard, takes_nacks=True, unsure={A + 1, A + 9})
    (fields,) = dissect([frame(native(hello))], tmp_path)
    assert ours(fields)["few_samples"] == "0 1 0 0 0 0 0 0 0 1"


def test_devices_are_listed(tmp_path):
    examples = (SURVEY_EXAMPLES[f"{kind} devices"] for kind in ("question, for", "report, with"))
    frames = [frame(survey.encode(said, [], at, B), survey.PORT) for at, said in examples]
    question, report = (ours(one, "dsdvd_survey.") for one in dissect(frames, tmp_path))
    assert (question["devices_digest"], question["devices_from"]) == ("5", "1")
    assert (report["devices_digest"], report["device_count"]) == (str(0x33333333), "2")
    assert (report["device"], report["device_address"]) == ("camera", "10.128.3.57")


def test_beacons_are_read(tmp_path):
    both = beacons.Call(7, 41, C, 2.0), beacons.Response(7, 38, 41, 30, 0.05)
    frames = [frame(beacons.encode(one, [KEY], A, B), survey.PORT) for one in both]
    assert [ours(one, "dsdvd_survey.") for one in dissect(frames, tmp_path)] == [
        {"token": "7", "number": "41"},
        {"token": "7", "number": "38", "heard": "30"},
    ]


def test_every_field_of_every_message(tmp_path):
    (fields,) = dissect([frame(native(*EVERY_MESSAGE))], tmp_path)
    assert ours(fields) == {
        "version": "1",
        "instance": "1234",
        "counter": "56",
        "counted": "1",
        "type": "0 1 2 3 4 5 6",
        "interval": "5",
        "head": f"{1 << 40} 9",
        "adopting": "1",
        "takes_nacks": "0",
        "loaded": "0",
        "uptime": "1.5",
        "heard": "10.0.0.255 10.0.1.7",
        "quality": "80 0",
        "after": "3 4",
        "upto": "7",
        "destination": "10.0.0.1 10.0.1.7 192.168.1.0 192.168.2.0 192.168.1.0",
        "length": "24 24 24",
        "origin": "10.0.0.255 10.0.0.255 10.0.0.255",
        "sequence": "4294967294 101 8 10 12",
        "unreachable": "0 1 0 0",
        "hops": "0 2 3",
        "cost": "0 2.5 3",
        "age": "0 0.25",
        "token": "77 78",
        "synced": "12",
        "ttl": "30",
    }


def test_what_repairs_by_broadcast_added(tmp_path):
    hello = Hello(5.0, 12, takes_nacks=True, urgent=9, identity=C, loaded=True)
    messages = hello, Nack(B, 3, 5), CatchUp(6, 8), Request(A, 2, 9, patient=True)
    (fields,) = dissect([frame(native(*messages))], tmp_path)
    expected = {
        "type": "0 7 4 5",
        "patient": "1",
        "takes_nacks": "1",
        "loaded": "1",
        "lag": "3",
        "identity": "10.0.1.7",
        "asked": "10.0.0.255",
        "after": "3 6",
        "upto": "5 8",
    }
    assert expected.items() <= ours(fields).items()


def test_ipv6_addresses(tmp_path):
    hosts = ["fd00::ff", "fd00::100", "fd00::ffff:0:0:1", "fd01::1"]
    network = make_destination(parse_prefix("2001:db8::/32"), parse_address("fd00::ff"))
    records = [Record(to, 2, 1, 16) for to in [*map(parse_address, hosts), network]]
    datagram = native(Hello(5, 0, [(parse_address("fe80::2"), 100)]), Update(records), family=6)
    (fields,) = dissect([frame(datagram, family=6)], tmp_path)
    assert fields["dsdvd.heard6"] == ["fe80::2"]
    assert fields["dsdvd.destination6"] == [*hosts, "2001:db8::"]
    assert fields["dsdvd.origin6"] == ["fd00::ff"]


def test_the_trailer(tmp_path):
    trailer = Trailer(b"\1\2\3\4\5\6", 1 << 40, b"\xaa" * 8, b"\xbb" * 8, [b"\xcc" * 12] * 2)
    datagram = sign(EMPTY_DATAGRAM, trailer, [KEY, OTHER_KEY], A, B)
    (fields,) = dissect([frame(datagram)], tmp_path)
    assert ours(fields, "dsdvd.auth.") == {
        "index": "01:02:03:04:05:06",
        "counter": str(1 << 40),
        "challenge": trailer.challenge.hex(":"),
        "response": trailer.response.hex(":"),
        "echo": " ".join(echo.hex(":") for echo in trailer.echoes),
        "mac": f"{datagram[-24:-12].hex(':')} {datagram[-12:].hex(':')}",
    }


def test_what_later_releases_may_add_is_skipped(tmp_path):
    extras = [None, True, -1, -300, 1.5, "text", {"a": [1]}, b"", msgpack.ExtType(1, b"ab")]
    update = [1, 0, 0, 0, 4, 6, [A, 2, 1, 0, 0, "new", 1, 4, 2, 0, 0, "new"], [], *extras]
    body = msgpack.packb([1, 2, [99, *extras], update])
    (fields,) = dissect([frame(EMPTY_DATAGRAM + body)], tmp_path)
    assert fields["dsdvd.type"] == ["99", "1"]
    assert fields["dsdvd.destination"] == ["10.0.0.1", "10.0.0.2"]
    assert "dsdvd.malformed" not in fields


def test_damaged_datagrams_are_marked_and_never_break_the_dissector(tmp_path):
    good = sign(native(*EVERY_MESSAGE), Trailer(bytes(6), 1), [KEY], A, None)
    rng = random.Random(1)
    cut = [good[:end] for end in range(1, len(good))]
    changed = [good[:at] + rng.randbytes(1) + good[at + 1 :] for at in [*range(len(good))] * 3]
    results = dissect([frame(datagram) for datagram in cut + changed], tmp_path)
    assert len(results) == len(cut + changed)
    # With exactly the trailer left, the body looks empty and the rest cannot be judged.
    unmarked = [d for d, r in zip(cut, results, strict=False) if "dsdvd.malformed" not in r]
    assert {len(datagram) for datagram in unmarked} <= {4 + good[3]}


def test_ns3_records_and_the_ports_rightful_owner(tmp_path):
    update = Update([Record(A, 100, 0, 0), Record(C, 7, 0, INFINITY)])
    (datagram,) = Ns3Codec().encode(Packet(0, 0, False, [update]), 1400)
    rfc_5444 = bytes.fromhex("08 0001 01 83 000a 0a000001 0000")
    payloads = [datagram, datagram[:-1], rfc_5444]
    whole, cut, foreign = dissect([frame(payload, 269) for payload in payloads], tmp_path)
    assert ours(whole, "dsdv_ns3.") == {
        "destination": "10.0.0.1 10.0.1.7",
        "hops": "1 65535",
        "sequence": "100 7",
        "unreachable": "0 1",
    }
    assert "dsdv_ns3.malformed" in cut
    assert foreign["frame.protocols"][0].endswith(":packetbb")
