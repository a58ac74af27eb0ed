from pathlib import Path

import msgpack
import pytest

from dsdvd.protocol.addresses import parse_address, parse_prefix
from dsdvd.wire import survey
from dsdvd.wire.keys import Key
from dsdvd.wire.survey import Identity, Link, Report
from tests.wire.examples import ASKED, ASKER, NONCE, SURVEY_EXAMPLES

VECTORS = Path(__file__).with_name("vectors.md").read_text()
KEYS = [Key(bytes([n] * 32)) for n in range(4)]


@pytest.mark.parametrize("name", SURVEY_EXAMPLES)
def test_the_documented_bytes_are_written_and_read_and_later_fields_skipped(name):
    source, message = SURVEY_EXAMPLES[name]
    data = survey.encode(message, [], source, ASKER ^ ASKED ^ source)
    assert f"`{data.hex(' ')}`" in VECTORS
    later = data[:4] + msgpack.packb([*msgpack.unpackb(data[4:]), {"new": 1}])
    assert survey.decode(data, source) == survey.decode(later, source) == message


def test_a_links_unknown_flags_and_later_fields_are_skipped():
    source, message = SURVEY_EXAMPLES["report, with flags"]
    data = survey.encode(message, [], source, ASKER)
    body = msgpack.unpackb(data[4:])
    body[6] = [[*row[:5], row[5] | 6, "new"] for row in body[6]]
    assert survey.decode(data[:4] + msgpack.packb(body), source) == message


def test_a_signature_covers_every_byte_and_both_addresses():
    data = survey.encode(SURVEY_EXAMPLES["report"][1], KEYS[:1], ASKED, ASKER)
    assert survey.signed_by(data, KEYS[::-1], ASKED, ASKER) == KEYS[0]
    assert not survey.signed_by(data, KEYS, ASKER, ASKED)
    for at in range(len(data)):
        changed = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        assert not survey.signed_by(changed, KEYS, ASKED, ASKER)


def test_the_largest_report_is_cut_to_one_packet_and_says_so():
    own = [parse_address(f"fd{n:02x}::1") for n in range(survey.MAX_ADDRESSES)]
    links = [Link(parse_address(f"2001:{n}::1"), 9, None, 70_000, 16_000, True) for n in range(128)]
    offers = [parse_prefix(f"fd77:{n}::/64") for n in range(survey.MAX_OFFERS)]
    whole = Report(NONCE, Identity("n" * 63, tuple(own)), "1.1.0", True, links, offers)
    data = survey.encode(whole, KEYS, own[0], own[1])
    read = survey.decode(data, own[0])
    assert len(data) <= 1280 - 48 and read.cut_short
    assert len(read.links) > 16 and read.links == links[: len(read.links)]
