"""The bytes in tests/wire/vectors.md, which every later release must still make and accept."""

import hashlib
import re
from pathlib import Path

import pytest

from dsdvd.protocol.messages import Goodbye, Packet
from dsdvd.wire.auth_trailer import Trailer, verify
from dsdvd.wire.keys import parse_keys
from dsdvd.wire.native import NativeCodec
from tests.auth.pair import KEY, OTHER_KEY, Party, Sent, converse

VECTORS = Path(__file__).parents[1] / "wire" / "vectors.md"
GOODBYE = NativeCodec(4).encode(Packet(0x11223344, 7, True, [Goodbye()]), 1400)[0][4:]


def party(address, digit, keys=(KEY,)):
    """Its index is a1 a1 ..., for "a", and its first nonce a2 a2 ..."""
    fills = (bytes.fromhex(f"{digit}{n}") for n in range(1, 10))
    return Party(address, keys, random_bytes=lambda size: next(fills) * size)


def made():
    a, b = party("10.0.0.1", "a"), party("10.0.0.2", "b")
    exchange = converse(a.say(GOODBYE, 1), b, a, 1)
    assert b.delivered == [GOODBYE]
    rotating = party("fe80::1", "c", [KEY, OTHER_KEY]).say(GOODBYE, 2)
    return [sent.datagram for sent in [*exchange, rotating]]


def documented():
    block = (
        VECTORS.read_text().partition("## Signed examples")[2].split("```")[1].removeprefix("text")
    )
    examples = [re.sub("#.*", "", part) for part in block.strip().split("\n\n")]
    return [bytes.fromhex(example) for example in examples]


def test_the_vectors_are_what_is_sent():
    assert [datagram.hex(" ") for datagram in made()] == [d.hex(" ") for d in documented()]


def mac_as_documented(covered):
    addresses = bytes([4, 10, 0, 0, 1, 0, 0, 0, 0])
    options = {"key": bytes(range(32)), "digest_size": 12, "person": b"dsdvd-v1"}
    return hashlib.blake2s(addresses + covered, **options).digest()


def test_the_mac_and_the_fingerprint_are_as_the_manual_defines_them():
    datagram = documented()[0]
    assert datagram[-12:] == mac_as_documented(datagram[:-12])
    assert f"`{parse_keys(KEY.secret.hex().encode())[0].fingerprint}`" in VECTORS.read_text()


@pytest.mark.parametrize("extension", [b"", b"later fields"])
def test_flags_and_fields_of_later_releases_are_skipped(extension):
    fields = b"\xc1" + b"index!" + (5).to_bytes(6) + extension
    covered = b"DV\x01" + bytes([len(fields) + 12]) + GOODBYE + fields
    sent = Sent(covered + mac_as_documented(covered), 0x0A000001, None)
    assert verify(sent.datagram, [KEY], sent.source, sent.to) == Trailer(b"index!", 5)
