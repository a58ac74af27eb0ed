"""What nodes tell each other of their multicast groups. docs/wire-format.md specifies the format.

Like questions, these travel as users' packets do, so relays need know nothing of them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgpack

from dsdvd.protocol.addresses import Address, family_of, from_bytes, to_bytes
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.keys import Key
from dsdvd.wire.native_rows import read_array, read_number
from dsdvd.wire.ports import MAX_GROUPS, Group
from dsdvd.wire.survey import seal, unseal

MAX_ALIASES = 16

_PREAMBLE = b"DM\1"
_ASKS = 1
_LISTENS = 1


class Listing(NamedTuple):
    groups: Mapping[Group, bool]  # Those that a node carries, and whether it listens to each.
    aliases: tuple[Address, ...] = ()  # Its addresses, but for the one that wants the copies.


class Message(NamedTuple):
    listing: Listing
    version: int  # It changes with the listing, and is never 0.
    echo: int  # The version that the sender has of the receiver's listing.
    asks: bool  # For an answer.


def encode(message: Message, keys: Sequence[Key], source: Address, to: Address) -> bytes:
    (groups, aliases), version, echo, asks = message
    rows = [[to_bytes(address), port, _LISTENS * on] for (address, port), on in groups.items()]
    body = [version, echo, _ASKS * asks, rows, list(map(to_bytes, aliases))]
    return seal(_PREAMBLE, body, keys, source, to)


def decode(datagram: bytes, source: Address) -> Message:
    """Raises MalformedError, and nothing else. Trailing fields are for later releases."""
    try:
        fields = read_array(unseal(_PREAMBLE, datagram))
        version, echo, flags = (read_number(field, 0xFFFF_FFFF) for field in fields[:3])
        groups = dict(_group(row, source) for row in read_array(fields[3])[:MAX_GROUPS])
        aliases = tuple(_address(row, source) for row in read_array(fields[4])[:MAX_ALIASES])
        return Message(Listing(groups, aliases), version, echo, bool(flags & _ASKS))
    except (ValueError, TypeError, IndexError, OverflowError, msgpack.UnpackException) as error:
        raise MalformedError(f"malformed body ({type(error).__name__})") from error


def _group(row: object, source: Address) -> tuple[Group, bool]:
    address, port, flags, *_ = read_array(row)
    group = Group(_address(address, source), read_number(port, 0xFFFF))
    return group, bool(read_number(flags, 0xFFFF_FFFF) & _LISTENS)


def _address(value: object, source: Address) -> Address:
    if type(value) is not bytes or len(value) != {4: 4, 6: 16}[family_of(source)]:
        raise ValueError
    return from_bytes(value)
