"""What two neighbours broadcast while one aims at the other. See docs/wire-format.md.

They share the port of questions, and their way of signing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgpack

from dsdvd.protocol.addresses import Address, from_bytes, to_bytes
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.keys import Key
from dsdvd.wire.native_rows import read_array, read_number
from dsdvd.wire.survey import CALL, RESPONSE, seal, unseal

MAX_NUMBER = 0xFFFF_FFFF
_MAX_MILLISECONDS = 0xFFFF


class Call(NamedTuple):
    token: int  # Of one run of the command.
    number: int
    target: Address
    lease: float  # For how long the target is to go on responding.


class Response(NamedTuple):
    token: int
    number: int
    latest: int  # The number of the latest call that it heard,
    heard: int  # and how many it has heard in all.
    gap: float  # Until its next response, on average.


def encode(beacon: Call | Response, keys: Sequence[Key], source: Address, to: Address) -> bytes:
    milliseconds = min(round(1000 * beacon[-1]), _MAX_MILLISECONDS)
    if isinstance(beacon, Call):
        fields = [beacon.token, beacon.number, to_bytes(beacon.target), milliseconds]
        return seal(CALL, fields, keys, source, to)
    return seal(RESPONSE, [*beacon[:-1], milliseconds], keys, source, to)


def decode(datagram: bytes) -> Call | Response:
    """Raises MalformedError, and nothing else. Trailing fields are for later releases."""
    try:
        is_call = datagram.startswith(CALL)
        token, number, *rest = read_array(unseal(CALL if is_call else RESPONSE, datagram))
        token, number = read_number(token, MAX_NUMBER), read_number(number, MAX_NUMBER)
        if not is_call:
            latest, heard = read_number(rest[0], MAX_NUMBER), read_number(rest[1], MAX_NUMBER)
            return Response(token, number, latest, heard, _seconds(rest[2]))
        if type(rest[0]) is not bytes or len(rest[0]) not in (4, 16):
            raise ValueError
        return Call(token, number, from_bytes(rest[0]), _seconds(rest[1]))
    except (ValueError, TypeError, IndexError, OverflowError, msgpack.UnpackException) as error:
        raise MalformedError(f"malformed beacon ({type(error).__name__})") from error


def _seconds(milliseconds: object) -> float:
    return read_number(milliseconds, _MAX_MILLISECONDS) / 1000
