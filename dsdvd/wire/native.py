"""The native format: a four-byte header, then msgpack. docs/wire-format.md specifies it.

Later releases may add message types, trailing fields and record columns; this one skips them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import msgpack

from dsdvd.protocol.addresses import (
    address_of,
    length_of,
    origin_of,
)
from dsdvd.protocol.airtime import USUAL_MTU
from dsdvd.protocol.messages import (
    MAX_HOPS,
    Answer,
    CatchUp,
    Goodbye,
    Hello,
    Message,
    Nack,
    Packet,
    Probe,
    Record,
    Request,
    Update,
)
from dsdvd.protocol.sequence import MASK
from dsdvd.wire.codec import Codec, Decoded, MalformedError, VersionError
from dsdvd.wire.native_rows import (
    COLUMNS,
    Rows,
    read_age,
    read_array,
    read_number,
    write_age,
    write_wide,
)
from dsdvd.wire.ports import ROUTING_PORT

MAGIC = b"DV"
VERSION = 1
HEADER_SIZE = 4

_HEADER = MAGIC + bytes((VERSION, 0))
_HELLO, _UPDATE, _PROBE, _ANSWER, _CATCH_UP, _REQUEST, _GOODBYE, _NACK = range(8)
_FRAMING = HEADER_SIZE + 3 + 5 + 5  # At most, for the array header, instance and counter.
_MAX_AGE = 0xFFFF
_MAX_SERIAL = (1 << 63) - 1
_PATIENT = 1
_ADOPTING, _TAKES_NACKS, _LOADED = 1, 2, 4


class NativeCodec(Codec):
    port = ROUTING_PORT

    def __init__(self, family: int = 4) -> None:
        self.family = family
        self._rows = Rows(family)
        self._packer = msgpack.Packer()

    def encode(self, packet: Packet, limit: int) -> list[bytes]:
        room = limit - _FRAMING
        groups: list[list[bytes]] = []
        left = 0
        for message in packet.messages:
            for part in self._parts(message, room):
                if len(part) > left:
                    groups.append([])
                    left = room
                groups[-1].append(part)
                left -= len(part)
        packer = self._packer
        return [
            b"".join(
                (
                    _HEADER,
                    packer.pack_array_header(2 + len(group)),
                    packer.pack(packet.instance),
                    packer.pack(packet.counter << 1 | (packet.counted and index == 0)),
                    *group,
                )
            )
            for index, group in enumerate(groups)
        ]

    def decode(self, datagram: bytes) -> Decoded:
        if len(datagram) < HEADER_SIZE or datagram[:2] != MAGIC:
            raise MalformedError("not a dsdvd datagram")
        if datagram[2] != VERSION:
            raise VersionError(f"format version {datagram[2]}, but this release speaks {VERSION}")
        end = len(datagram) - datagram[3]
        if end < HEADER_SIZE:
            raise MalformedError("the trailer is longer than the datagram")
        if end == HEADER_SIZE:
            return Decoded(Packet(0, 0, False, ()))
        try:
            body = msgpack.unpackb(datagram[HEADER_SIZE:end], raw=True, strict_map_key=False)
            instance, counter, *fields = read_array(body)
            messages: list[Message] = []
            bad = 0
            for item in fields:
                bad += self._read(read_array(item), messages)
            counter = read_number(counter, 0x1FFFF)
            packet = Packet(read_number(instance, MASK), counter >> 1, bool(counter & 1), messages)
        except (ValueError, TypeError, IndexError, OverflowError, msgpack.UnpackException) as error:
            raise MalformedError(f"malformed body ({type(error).__name__})") from error
        return Decoded(packet, bad)

    def _parts(self, message: Message, room: int) -> Iterator[bytes]:
        """The message packed, as several that each stand alone if it is too long for one."""
        packed = self._packer.pack(self._write(message))
        if len(packed) <= room or not isinstance(message, Update | Hello):
            yield packed
            return
        total = len(message.records if isinstance(message, Update) else message.heard)
        count, start = max(1, total * room // len(packed)), 0
        while start < total:
            packed = self._packer.pack(self._write(_slice(message, start, start + count)))
            if len(packed) <= room:
                yield packed
                start += count
            elif count == 1:
                raise ValueError(f"{room} bytes cannot hold a single record")
            count = max(1, count * room // len(packed))

    def _write(self, message: Message) -> list[object]:
        match message:
            case Hello():
                heard: list[object] = []
                previous = self._rows.flag
                for address, percent in sorted(message.heard):
                    heard += (write_wide(address - previous), percent)
                    previous = address
                interval = math.ceil(message.interval * 100)
                flags = _ADOPTING * message.adopting | _LOADED * message.loaded
                flags |= _TAKES_NACKS * message.takes_nacks
                hello = [_HELLO, interval, message.head, flags, write_age(message.uptime), heard]
                if message.takes_nacks:
                    hello += (message.head - message.urgent, self._rows.bare(message.identity))
                    unsure = _write_marks(message)
                    hello += [message.mtu] * bool(unsure or message.mtu != USUAL_MTU)
                    hello += [unsure] * bool(unsure)
                return hello
            case Update():
                ranges = (message.after, message.upto, message.head)
                return [_UPDATE, *ranges, self.family, COLUMNS, *self._rows.write(message.records)]
            case Probe():
                return [_PROBE, message.token]
            case Answer():
                return [_ANSWER, message.token, message.synced]
            case CatchUp():
                return [_CATCH_UP, message.after, *[message.upto] * bool(message.upto)]
            case Nack():
                return [_NACK, self._rows.bare(message.neighbor), message.after, message.upto]
            case Request():
                destination = message.destination
                return [
                    _REQUEST,
                    self.family,
                    self._rows.bare(address_of(destination)),
                    length_of(destination),
                    self._rows.bare(origin_of(destination)),
                    message.sequence,
                    message.ttl,
                    write_age(message.age),
                    *[_PATIENT] * message.patient,
                ]
            case Goodbye():
                return [_GOODBYE]

    def _read(self, fields: list[Any], messages: list[Message]) -> int:
        """Append the message, unless it is unknown to us; returns the count of bad records."""
        tag = read_number(fields[0], _MAX_SERIAL)
        if tag == _HELLO:
            messages.append(self._read_hello(fields))
        elif tag == _UPDATE:
            _, after, upto, head, family, columns, hosts, networks, *_ = fields
            read_number(after, read_number(upto, read_number(head, _MAX_SERIAL)))
            if read_number(columns, 255) < COLUMNS:
                raise ValueError
            if family != self.family:
                return 0
            records: list[Record] = []
            bad = self._rows.read(read_array(hosts), read_array(networks), columns, records)
            messages.append(Update(records, after, upto, head))
            return bad
        elif tag == _PROBE:
            messages.append(Probe(read_number(fields[1], MASK)))
        elif tag == _ANSWER:
            messages.append(
                Answer(read_number(fields[1], MASK), read_number(fields[2], _MAX_SERIAL))
            )
        elif tag == _CATCH_UP:
            messages.append(CatchUp(*_read_serials(fields[1], *fields[2:3])))
        elif tag == _NACK:
            _, address, after, upto, *_ = fields
            neighbor = self._rows.flag | self._rows.address(address)
            messages.append(Nack(neighbor, *_read_serials(after, upto)))
        elif tag == _REQUEST:
            _, family, address, length, origin, sequence, ttl, age, *later = fields
            if family != self.family:
                return 0
            wanted = self._rows.destination(
                self._rows.address(address), length, self._rows.address(origin)
            )
            if wanted is None:
                return 1
            seen = read_age(read_number(age, _MAX_AGE))
            sequence, ttl = read_number(sequence, MASK), read_number(ttl, MAX_HOPS)
            patient = bool(later and read_number(later[0], _MAX_SERIAL) & _PATIENT)
            messages.append(Request(wanted, sequence, ttl, seen, patient))
        elif tag == _GOODBYE:
            messages.append(Goodbye())
        return 0

    def _read_hello(self, fields: list[Any]) -> Hello:
        _, interval, head, flags, uptime, pairs, *later = fields
        rows, heard, address = self._rows, [], 0
        for delta, percent in zip(read_array(pairs)[::2], pairs[1::2], strict=True):
            address += rows.address(delta)
            neighbor = rows.flag | read_number(address, rows.max_address)
            heard.append((neighbor, read_number(percent, 100)))
        head, flags = _read_serials(head, flags)
        lag, identity = later[:2] if flags & _TAKES_NACKS else (head, 0)
        identity = rows.address(identity)
        return Hello(
            max(read_number(interval, MASK), 1) / 100,
            head,
            heard,
            read_age(read_number(uptime, _MAX_AGE)),
            bool(flags & _ADOPTING),
            bool(flags & _TAKES_NACKS),
            head - read_number(lag, head),
            identity and rows.flag | identity,
            bool(flags & _LOADED),
            read_number(later[2], MASK) if flags & _TAKES_NACKS and later[2:] else USUAL_MTU,
            _read_marks(heard, later[3]) if flags & _TAKES_NACKS and later[3:] else frozenset(),
        )


def _write_marks(hello: Hello) -> bytes:
    """A bit for each neighbour, in the order that they are listed."""
    listed = sorted(hello.heard) if hello.unsure else []
    bits = sum((address in hello.unsure) << place for place, (address, _) in enumerate(listed))
    return bits.to_bytes((bits.bit_length() + 7) // 8, "little")


def _read_marks(heard: list[tuple[int, int]], marks: object) -> frozenset[int]:
    bits = int.from_bytes(marks, "little") if isinstance(marks, bytes) else 0
    return frozenset(address for place, (address, _) in enumerate(heard) if bits >> place & 1)


def _read_serials(*values: object) -> list[int]:
    return [read_number(value, _MAX_SERIAL) for value in values]


def _slice(message: Update | Hello, start: int, stop: int) -> Message:
    if isinstance(message, Hello):
        return replace(message, heard=message.heard[start:stop])
    part = replace(message, records=message.records[start:stop])
    if message.head and start:
        part = replace(part, after=message.serials[start - 1])
    if message.head and stop < len(message.records):
        part = replace(part, upto=message.serials[stop - 1])
    return part
