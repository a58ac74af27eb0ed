"""Questions between any two nodes, and their answers. docs/wire-format.md specifies the format.

They travel like users' packets, to a port of their own. So relays need know nothing of them, and
a release that lacks them sees none.
"""

import re
from collections.abc import Sequence
from hmac import compare_digest
from typing import Any, NamedTuple, TypeAlias

import msgpack

from dsdvd.protocol.addresses import (
    Address,
    Prefix,
    address_of,
    family_of,
    from_bytes,
    length_of,
    make_prefix,
    to_bytes,
)
from dsdvd.protocol.messages import INFINITY
from dsdvd.text import is_label
from dsdvd.wire.auth_trailer import MAC_SIZE, mac
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.keys import MAX_KEYS, Key
from dsdvd.wire.native_rows import Rows, read_array, read_number
from dsdvd.wire.ports import QUESTIONS_PORT
from dsdvd.wire.records import (
    MAX_RECORDS,
    Recall,
    Record,
    read_recall,
    read_record,
    write_recall,
    write_record,
)

PORT = QUESTIONS_PORT
NONCE_SIZE = COOKIE_SIZE = 8
NO_COOKIE = bytes(COOKIE_SIZE)
MAX_ADDRESSES, MAX_LINKS, MAX_OFFERS, MAX_TOWARD = 8, 128, 16, 2
MAX_DEVICES, DEVICES_AT_ONCE = 256, 64  # Behind one node; and in one report.
MAX_SIZE = 1232
CALL, RESPONSE = b"DA\1", b"DB\1"  # How the beacons start that share this port.

_PREAMBLE = b"DQ\1"
_HEADER_SIZE = 4
_PERSON = b"dsdvd-q1"
_QUESTION, _COOKIE, _REPORT = range(3)
_UNKNOWN = 101  # In place of a percentage.
_WANTS_LINKS, _WANTS_DEVICES = 1, 2
_RELAYS, _CUT_SHORT = 1, 2
_DEVICE_FIELDS, _HISTORY_FIELD = 4, 8  # Among the flags of either.
_FEW_SAMPLES = 1  # Among a link's flags.


class Identity(NamedTuple):
    name: str | None = None
    addresses: tuple[Address, ...] = ()
    devices_digest: int = 0  # It changes when the node's devices do, and is 0 if it has none.


class Device(NamedTuple):
    address: Address
    name: str


class Link(NamedTuple):
    """`rx` and `tx` are the percentages of broadcasts that arrive; costs are in sixteenths."""

    neighbor: Address
    rx: int | None
    tx: int | None
    cost: int
    base_cost: int
    few_samples: bool | None = None  # None if it does not say, as release 1.1.0 never does.


class Lookup(NamedTuple):
    """What a node does with packets for an address. `reason` says why it declined a route."""

    state: str
    prefix: Prefix | None = None
    link: Link | None = None
    reason: str = ""
    addresses: tuple[Address, ...] = ()  # All of that node's, if it is a neighbour with several.


class Question(NamedTuple):
    nonce: bytes
    cookie: bytes = NO_COOKIE
    asker: Identity = Identity()
    wants_links: bool = False
    toward: Sequence[Address] = ()
    devices_from: int | None = None  # Asks for devices, less so many that the asker has.
    recall: Recall | None = None


class Cookie(NamedTuple):
    """Never longer than the question. Only whoever has its source address can ask with it."""

    nonce: bytes
    cookie: bytes


class Report(NamedTuple):
    nonce: bytes
    identity: Identity
    release: str
    relays: bool = True
    links: Sequence[Link] = ()
    offers: Sequence[Prefix] = ()
    lookups: Sequence[Lookup] = ()
    cut_short: bool = False
    devices: Sequence[Device] = ()
    device_count: int = 0  # Of all that it has.
    records: Sequence[Record] | None = None  # None unless it was asked, and keeps a history.


Message: TypeAlias = Question | Cookie | Report


def encode(message: Message, keys: Sequence[Key], source: Address, to: Address) -> bytes:
    datagram = seal(_PREAMBLE, _write(message, source), keys, source, to)
    if isinstance(message, Report) and len(datagram) > MAX_SIZE:
        links, offers = message.links[: len(message.links) * 3 // 4], message.offers[:4]
        devices = message.devices[: len(message.devices) * 3 // 4]
        records = message.records and message.records[: len(message.records) * 7 // 8]
        shorter = message._replace(links=links, offers=offers, devices=devices, records=records)
        return encode(shorter._replace(cut_short=True), keys, source, to)
    return datagram


def seal(preamble: bytes, body: object, keys: Sequence[Key], source: Address, to: Address) -> bytes:
    covered: bytes = preamble + bytes([len(keys) * MAC_SIZE]) + msgpack.packb(body)
    return covered + b"".join(mac(key, source, to, covered, _PERSON) for key in keys)


def unseal(preamble: bytes, datagram: bytes) -> object:
    """Its body, whoever signed it. Raises whatever bad msgpack does."""
    if not datagram.startswith(preamble) or len(datagram) > MAX_SIZE:
        raise ValueError
    body = datagram[_HEADER_SIZE : max(0, len(datagram) - datagram[3])]
    return msgpack.unpackb(body, raw=True, strict_map_key=False)


def signed_by(datagram: bytes, keys: Sequence[Key], source: Address, to: Address) -> Key | None:
    size = datagram[3] if len(datagram) > _HEADER_SIZE else 0
    if not 0 < size <= min(MAX_KEYS * MAC_SIZE, len(datagram) - _HEADER_SIZE):
        return None
    theirs = [datagram[-size:][at : at + MAC_SIZE] for at in range(0, size, MAC_SIZE)]
    for key in keys:
        ours = mac(key, source, to, datagram[:-size], _PERSON)
        if any(compare_digest(ours, other) for other in theirs):
            return key
    return None


def decode(datagram: bytes, source: Address) -> Message:
    """Raises MalformedError, and nothing else. Trailing fields are for later releases."""
    try:
        tag, nonce, *fields = read_array(unseal(_PREAMBLE, datagram))
        return _read(read_number(tag, _REPORT), _token(nonce), fields, source)
    except (ValueError, TypeError, IndexError, OverflowError, msgpack.UnpackException) as error:
        raise MalformedError(f"malformed body ({type(error).__name__})") from error


def _write(message: Message, source: Address) -> list[object]:
    def link(one: Link) -> list[object]:
        shares = (_UNKNOWN if share is None else share for share in (one.rx, one.tx))
        flags = [] if one.few_samples is None else [_FEW_SAMPLES * one.few_samples]
        neighbor = Rows(family_of(source)).bare(one.neighbor ^ source)
        return [neighbor, *shares, one.cost, one.base_cost, *flags]

    def identity(one: Identity) -> list[object]:
        return [one.name or "", [to_bytes(a) if a != source else b"" for a in one.addresses]]

    def prefix(one: Prefix | None) -> bytes:
        return b"" if one is None else to_bytes(address_of(one)) + bytes([length_of(one)])

    def lookup(one: Lookup) -> list[object]:
        later = [list(map(to_bytes, one.addresses))] if one.addresses else []
        return [
            one.state,
            prefix(one.prefix),
            link(one.link) if one.link else [],
            one.reason,
            *later,
        ]

    match message:
        case Cookie():
            return [_COOKIE, *message]
        case Question() if message.cookie == NO_COOKIE:
            return [_QUESTION, message.nonce, NO_COOKIE]
        case Question():
            digest, first = message.asker.devices_digest, message.devices_from
            flags = _WANTS_LINKS * message.wants_links | _WANTS_DEVICES * (first is not None)
            recall = [write_recall(message.recall)] if message.recall else []
            later = [digest, first or 0, *recall] if digest or first or recall else []
            return [
                *(_QUESTION, message.nonce, message.cookie, *identity(message.asker)),
                flags | _DEVICE_FIELDS * bool(later) | _HISTORY_FIELD * bool(recall),
                list(map(to_bytes, message.toward)),
                *later,
            ]
    digest = message.identity.devices_digest
    devices = [[to_bytes(device.address), device.name] for device in message.devices]
    records = [] if message.records is None else [list(map(write_record, message.records))]
    later = [digest, message.device_count, devices, *records] if digest or records else []
    flags = _DEVICE_FIELDS * bool(later) | _HISTORY_FIELD * bool(records)
    return [
        *(_REPORT, message.nonce, *identity(message.identity), message.release),
        _RELAYS * message.relays | _CUT_SHORT * message.cut_short | flags,
        list(map(link, message.links)),
        list(map(prefix, message.offers)),
        list(map(lookup, message.lookups)),
        *later,
    ]


def _read(tag: int, nonce: bytes, fields: list[Any], source: Address) -> Message:
    if tag == _COOKIE:
        return Cookie(nonce, _token(fields[0]))
    if tag == _QUESTION:
        if (cookie := _token(fields[0])) == NO_COOKIE:
            return Question(nonce)
        _, name, addresses, flags, toward, *later = fields
        digest, first, *_ = later if read_number(flags, 0xFFFF) & _DEVICE_FIELDS else (0, 0)
        first = read_number(first, MAX_DEVICES) if flags & _WANTS_DEVICES else None
        wanted = tuple(map(_address, read_array(toward)[:MAX_TOWARD]))
        asker = _identity(name, addresses, digest, source)
        recall = read_recall(later[2]) if flags & _HISTORY_FIELD else None
        return Question(nonce, cookie, asker, bool(flags & _WANTS_LINKS), wanted, first, recall)
    name, addresses, release, flags, links, offers, lookups, *later = fields
    digest, count, devices, *_ = (
        later if read_number(flags, 0xFFFF) & _DEVICE_FIELDS else (0, 0, [])
    )
    return Report(
        nonce,
        _identity(name, addresses, digest, source),
        _word(release),
        bool(flags & _RELAYS),
        [_link(row, source) for row in read_array(links)[:MAX_LINKS]],
        [_prefix(row) for row in read_array(offers)[:MAX_OFFERS]],
        [_lookup(row, source) for row in read_array(lookups)[:MAX_TOWARD]],
        bool(flags & _CUT_SHORT),
        tuple(map(_device, read_array(devices)[:DEVICES_AT_ONCE])),
        min(read_number(count, 0xFFFF), MAX_DEVICES),
        _records(later[3]) if flags & _HISTORY_FIELD else None,
    )


def _identity(name: object, addresses: object, digest: object, source: Address) -> Identity:
    """A bad name is no name; the rest of what the node says is still of use."""
    text = _bytes(name).decode("latin-1")
    rows = read_array(addresses)[:MAX_ADDRESSES]
    own = tuple(source if row == b"" else _address(row) for row in rows)
    return Identity(text if is_label(text) else None, own, read_number(digest, 0xFFFF_FFFF))


def _records(rows: object) -> list[Record]:
    return list(map(read_record, read_array(rows)[:MAX_RECORDS]))


def _device(row: object) -> Device:
    address, name, *_ = read_array(row)
    if not is_label(text := _bytes(name).decode("latin-1")):
        raise ValueError
    return Device(_address(address), text)


def _link(row: object, source: Address) -> Link:
    neighbor, rx, tx, cost, base_cost, *later = read_array(row)
    rx, tx = (None if read_number(n, _UNKNOWN) == _UNKNOWN else n for n in (rx, tx))
    cost, base_cost = (read_number(n, INFINITY) for n in (cost, base_cost))
    few = bool(read_number(later[0], 0xFFFF) & _FEW_SAMPLES) if later else None
    return Link(Rows(family_of(source)).address(neighbor) ^ source, rx, tx, cost, base_cost, few)


def _lookup(row: object, source: Address) -> Lookup:
    state, prefix, link, reason, *later = read_array(row)
    found, via = _prefix(prefix) if prefix else None, _link(link, source) if link else None
    addresses = tuple(map(_address, read_array(later[0])[:MAX_ADDRESSES])) if later else ()
    return Lookup(_word(state), found, via, _word(reason), addresses)


def _bytes(value: object, *sizes: int) -> bytes:
    if type(value) is not bytes or (sizes and len(value) not in sizes):
        raise ValueError
    return value


def _token(value: object) -> bytes:
    return _bytes(value, NONCE_SIZE)


def _address(value: object) -> Address:
    return from_bytes(_bytes(value, 4, 16))


def _prefix(value: object) -> Prefix:
    packed = _bytes(value, 5, 17)
    return make_prefix(from_bytes(packed[:-1]), packed[-1])


def _word(value: object) -> str:
    text = _bytes(value).decode("latin-1")
    return text if re.fullmatch(r"[A-Za-z0-9.+~-]{0,32}", text) else "?"
