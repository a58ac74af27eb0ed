"""The authentication trailer of a native datagram. docs/wire-format.md has the layout."""

from collections.abc import Sequence
from enum import StrEnum
from hashlib import blake2s
from hmac import compare_digest
from typing import NamedTuple

from dsdvd.protocol.addresses import Address, to_bytes
from dsdvd.wire.keys import MAX_KEYS, Key
from dsdvd.wire.native import HEADER_SIZE, MAGIC, VERSION

INDEX_SIZE = 6
NONCE_SIZE = 8
TICKS_PER_SECOND = 1 << 16  # A counter lasts 136 years.
_COUNTER_SIZE = 6
MAC_SIZE = 12
_FIXED_SIZE = 1 + INDEX_SIZE + _COUNTER_SIZE
MAX_DATA_TRAILER = _FIXED_SIZE + MAX_KEYS * MAC_SIZE
ECHO_SIZE = INDEX_SIZE + _COUNTER_SIZE
MAX_TRAILER = 255
MAX_ECHOES = (MAX_TRAILER - MAX_DATA_TRAILER - 1) // ECHO_SIZE

_MAC_COUNT = 0x07
_CHALLENGE = 0x08
_RESPONSE = 0x10
_ECHOES = 0x20
_PREAMBLE = MAGIC + bytes([VERSION])
EMPTY_DATAGRAM = _PREAMBLE + b"\0"


class Refusal(StrEnum):
    """Why a datagram is not trusted. Owners see these words."""

    MALFORMED = "malformed"
    VERSION = "version"
    UNSIGNED = "unsigned"
    WRONG_KEY = "wrong-key"
    REPLAY = "replay"
    UNPROVEN = "unproven"
    LIMIT = "limit"


class Trailer(NamedTuple):
    run: bytes  # The index: random, and new each time that the sender starts.
    counter: int
    challenge: bytes = b""
    response: bytes = b""
    echoes: Sequence[bytes] = ()  # The stamps of others' broadcasts.

    @property
    def stamp(self) -> bytes:
        """No other datagram, of any run of any node, has the same."""
        return self.run + self.counter.to_bytes(_COUNTER_SIZE)


def trailer_size(keys: int) -> int:
    """With no challenge or response."""
    return _FIXED_SIZE + keys * MAC_SIZE


def sign(
    datagram: bytes, trailer: Trailer, keys: Sequence[Key], source: Address, to: Address | None
) -> bytes:
    flags = len(keys) | _CHALLENGE * bool(trailer.challenge) | _RESPONSE * bool(trailer.response)
    flags |= _ECHOES * bool(trailer.echoes)
    fields = bytes([flags]) + trailer.stamp + trailer.challenge + trailer.response
    if trailer.echoes:
        fields += bytes([len(trailer.echoes)]) + b"".join(trailer.echoes)
    size = len(fields) + len(keys) * MAC_SIZE
    covered = datagram[: HEADER_SIZE - 1] + bytes([size]) + datagram[HEADER_SIZE:] + fields
    return covered + b"".join(mac(key, source, to, covered) for key in keys)


def verify(
    datagram: bytes, keys: Sequence[Key], source: Address, to: Address | None
) -> Trailer | Refusal:
    """Reads only the two bytes that locate the MACs until one of those has matched."""
    if len(datagram) < HEADER_SIZE or not datagram.startswith(MAGIC):
        return Refusal.MALFORMED
    if not datagram.startswith(_PREAMBLE):
        return Refusal.VERSION
    start = len(datagram) - datagram[HEADER_SIZE - 1]
    if start == len(datagram):
        return Refusal.UNSIGNED
    if start < HEADER_SIZE:
        return Refusal.MALFORMED
    flags = datagram[start]
    end = len(datagram) - (flags & _MAC_COUNT) * MAC_SIZE
    challenge_at = start + _FIXED_SIZE
    response_at = challenge_at + NONCE_SIZE * bool(flags & _CHALLENGE)
    extensions_at = response_at + NONCE_SIZE * bool(flags & _RESPONSE)
    if extensions_at > end or end == len(datagram):
        return Refusal.MALFORMED

    ours = [mac(key, source, to, datagram[:end]) for key in keys]
    theirs = [datagram[at : at + MAC_SIZE] for at in range(end, len(datagram), MAC_SIZE)]
    if not any(compare_digest(one, other) for one in ours for other in theirs):
        return Refusal.WRONG_KEY
    counter_at, echoes = start + 1 + INDEX_SIZE, []
    if flags & _ECHOES:
        echoes_end = extensions_at + 1 + datagram[extensions_at] * ECHO_SIZE
        if echoes_end > end:
            return Refusal.MALFORMED
        starts = range(extensions_at + 1, echoes_end, ECHO_SIZE)
        echoes = [datagram[at : at + ECHO_SIZE] for at in starts]
    return Trailer(
        datagram[start + 1 : counter_at],
        int.from_bytes(datagram[counter_at:challenge_at]),
        datagram[challenge_at:response_at],
        datagram[response_at:extensions_at],
        tuple(echoes),
    )


def has_body(datagram: bytes) -> bool:
    """For a verified datagram. Challenges and responses travel without one."""
    return len(datagram) > HEADER_SIZE + datagram[HEADER_SIZE - 1]


def mac(
    key: Key, source: Address, to: Address | None, covered: bytes, person: bytes = b"dsdvd-v1"
) -> bytes:
    sender = to_bytes(source)
    receiver = bytes(len(sender)) if to is None else to_bytes(to)
    message = bytes([len(sender)]) + sender + receiver + covered
    return blake2s(message, key=key.secret, digest_size=MAC_SIZE, person=person).digest()
