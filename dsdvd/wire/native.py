"""The native format: a four-byte header, then msgpack. docs/protocol.md specifies it.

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
from dsdvd.protocol.messages import (
    MAX_HOPS,
    Answer,
    CatchUp,
    Goodbye,
    Hello,
    Message,
    Packet,
    Probe,
    Record,
    Request,
    Update,
)
from dsdvd.protocol.sequence import MASK
from dsdvd.wire.codec import Decoded, MalformedError, VersionError
from dsdvd.wire.native_rows import (
    COLUMNS,
    Rows,
    read_age,
    read_array,
    read_number,
    write_age,
    write_wide,
)

MAGIC = b"DV"
VERSION = 1
HEADER_SIZE = 4

_HEADER = MAGIC + bytes((VERSION, 0))
_HELLO, _UPDATE, _PROBE, _ANSWER, _CATCH_UP, _REQUEST, _GOODBYE = range(7)
_FRAMING = HEADER_SIZE + 3 + 5 + 5  # At most, for the array header, instance and counter.
_MAX_AGE = 0xFFFF
_MAX_SERIAL = (1 << 63) - 1
_ADOPTING = 1


class NativeCodec:
    port = 26269

    def __init__(self, family: int = 4) -> None:
        self._family = family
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
                flags = _ADOPTING if message.adopting else 0
                return [_HELLO, interval, message.head, flags, write_age(message.uptime), heard]
            case Update():
                ranges = (message.after, message.upto, message.head)
                return [_UPDATE, *ranges, self._family, COLUMNS, *self._rows.write(message.records)]
            case Probe():
                return [_PROBE, message.token]
            case Answer():
                return [_ANSWER, message.token, message.synced]
            case CatchUp():
                return [_CATCH_UP, message.after]
            case Request():
                destination = message.destination
                return [
                    _REQUEST,
                    self._family,
                    write_wide(address_of(destination) & self._rows.max_address),
                    length_of(destination),
                    write_wide(origin_of(destination) & self._rows.max_address),
                    message.sequence,
                    message.ttl,
                    write_age(message.age),
                ]
            case Goodbye():
                return [_GOODBYE]

    def _read(self, fields: list[Any], messages: list[Message]) -> int:
        """Append the message, unless it is unknown to us; returns the count of bad records."""
        tag = read_number(fields[0], _MAX_SERIAL)
        if tag == _HELLO:
            _, interval, head, flags, uptime, pairs, *_ = fields
            heard = []
            address = 0
            for delta, percent in zip(read_array(pairs)[::2], pairs[1::2], strict=True):
                address += self._rows.address(delta)
                heard.append(
                    (
                        self._rows.flag | read_number(address, self._rows.max_address),
                        read_number(percent, 100),
                    )
                )
            messages.append(
                Hello(
                    max(read_number(interval, MASK), 1) / 100,
                    read_number(head, _MAX_SERIAL),
                    heard,
                    read_age(read_number(uptime, _MAX_AGE)),
                    bool(read_number(flags, _MAX_SERIAL) & _ADOPTING),
                )
            )
        elif tag == _UPDATE:
            _, after, upto, head, family, columns, hosts, networks, *_ = fields
            read_number(after, read_number(upto, read_number(head, _MAX_SERIAL)))
            if read_number(columns, 255) < COLUMNS:
                raise ValueError
            if family != self._family:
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
            messages.append(CatchUp(read_number(fields[1], _MAX_SERIAL)))
        elif tag == _REQUEST:
            _, family, address, length, origin, sequence, ttl, age, *_ = fields
            if family != self._family:
                return 0
            wanted = self._rows.destination(
                self._rows.address(address), length, self._rows.address(origin)
            )
            if wanted is None:
                return 1
            seen = read_age(read_number(age, _MAX_AGE))
            messages.append(
                Request(wanted, read_number(sequence, MASK), read_number(ttl, MAX_HOPS), seen)
            )
        elif tag == _GOODBYE:
            messages.append(Goodbye())
        return 0


def _slice(message: Update | Hello, start: int, stop: int) -> Message:
    if isinstance(message, Hello):
        return replace(message, heard=message.heard[start:stop])
    part = replace(message, records=message.records[start:stop])
    if message.head and start:
        part = replace(part, after=message.serials[start - 1])
    if message.head and stop < len(message.records):
        part = replace(part, upto=message.serials[stop - 1])
    return part
