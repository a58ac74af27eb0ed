"""The native format: a four-byte header, then msgpack. docs/protocol.md specifies it.

Later releases may add message types, trailing fields and record columns; this one skips them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import msgpack

from dsdvd.protocol.addresses import (
    IPV6,
    Destination,
    address_of,
    length_of,
    make_destination,
    make_prefix,
    origin_of,
)
from dsdvd.protocol.messages import (
    HOP_COST,
    INFINITY,
    MAX_HOPS,
    OLD,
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

MAGIC = b"DV"
VERSION = 1
HEADER_SIZE = 4

_HEADER = MAGIC + bytes((VERSION, 0))
_HELLO, _UPDATE, _PROBE, _ANSWER, _CATCH_UP, _REQUEST, _GOODBYE = range(7)
_COLUMNS = 5  # address, sequence number, hops, extra cost, age
_FRAMING = HEADER_SIZE + 3 + 5 + 5  # At most, for the array header, instance and counter.
_MAX_AGE = 0xFFFF
_MAX_SERIAL = (1 << 63) - 1
_ADOPTING = 1


class NativeCodec:
    port = 26269

    def __init__(self, family: int = 4) -> None:
        self._family = family
        self._flag = IPV6 if family == 6 else 0
        self._max_address = (1 << (128 if family == 6 else 32)) - 1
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
            instance, counter, *fields = _array(body)
            messages: list[Message] = []
            bad = 0
            for item in fields:
                bad += self._read(_array(item), messages)
            counter = _number(counter, 0x1FFFF)
            packet = Packet(_number(instance, MASK), counter >> 1, bool(counter & 1), messages)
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
                previous = self._flag
                for address, percent in sorted(message.heard):
                    heard += (_wide(address - previous), percent)
                    previous = address
                interval = math.ceil(message.interval * 100)
                flags = _ADOPTING if message.adopting else 0
                return [_HELLO, interval, message.head, flags, _ticks(message.uptime), heard]
            case Update():
                ranges = (message.after, message.upto, message.head)
                return [_UPDATE, *ranges, self._family, _COLUMNS, *self._rows(message.records)]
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
                    _wide(address_of(destination) & self._max_address),
                    length_of(destination),
                    _wide(origin_of(destination) & self._max_address),
                    message.sequence,
                    message.ttl,
                    _ticks(message.age),
                ]
            case Goodbye():
                return [_GOODBYE]

    def _rows(self, records: Sequence[Record]) -> tuple[list[object], list[object]]:
        hosts: list[object] = []
        networks: list[object] = []
        last_host = last_network = self._flag
        last_origin = 0
        top = self._flag | self._max_address
        for destination, sequence, hops, cost, age in sorted(records):
            if destination <= top:
                rows, delta, last_host = hosts, destination - last_host, destination
            else:
                address, origin = address_of(destination), origin_of(destination)
                length = length_of(destination)
                # Sorted by origin, then length; addresses ascend only within such a run.
                if origin != last_origin or address < last_network:
                    last_network = self._flag
                    networks += (length, _wide(origin & self._max_address))
                else:
                    networks += (length, 0)
                rows, delta = networks, address - last_network
                last_network, last_origin = address, origin
            wide = delta if delta < 1 << 64 else _wide(delta)
            if sequence & 1:
                rows += (wide, sequence, 0, 0, 0)
            else:
                rows += (wide, sequence, hops, cost - hops * HOP_COST, _ticks(age))
        return hosts, networks

    def _read(self, fields: list[Any], messages: list[Message]) -> int:
        """Append the message, unless it is unknown to us; returns the count of bad records."""
        tag = _number(fields[0], _MAX_SERIAL)
        if tag == _HELLO:
            _, interval, head, flags, uptime, pairs, *_ = fields
            heard = []
            address = 0
            for delta, percent in zip(_array(pairs)[::2], pairs[1::2], strict=True):
                address += self._address(delta)
                heard.append(
                    (self._flag | _number(address, self._max_address), _number(percent, 100))
                )
            messages.append(
                Hello(
                    max(_number(interval, MASK), 1) / 100,
                    _number(head, _MAX_SERIAL),
                    heard,
                    _seconds(_number(uptime, _MAX_AGE)),
                    bool(_number(flags, _MAX_SERIAL) & _ADOPTING),
                )
            )
        elif tag == _UPDATE:
            _, after, upto, head, family, columns, hosts, networks, *_ = fields
            _number(after, _number(upto, _number(head, _MAX_SERIAL)))
            if _number(columns, 255) < _COLUMNS:
                raise ValueError
            if family != self._family:
                return 0
            records: list[Record] = []
            bad = self._read_rows(_array(hosts), _array(networks), columns, records)
            messages.append(Update(records, after, upto, head))
            return bad
        elif tag == _PROBE:
            messages.append(Probe(_number(fields[1], MASK)))
        elif tag == _ANSWER:
            messages.append(Answer(_number(fields[1], MASK), _number(fields[2], _MAX_SERIAL)))
        elif tag == _CATCH_UP:
            messages.append(CatchUp(_number(fields[1], _MAX_SERIAL)))
        elif tag == _REQUEST:
            _, family, address, length, origin, sequence, ttl, age, *_ = fields
            if family != self._family:
                return 0
            wanted = self._destination(self._address(address), length, self._address(origin))
            if wanted is None:
                return 1
            seen = _seconds(_number(age, _MAX_AGE))
            messages.append(Request(wanted, _number(sequence, MASK), _number(ttl, MAX_HOPS), seen))
        elif tag == _GOODBYE:
            messages.append(Goodbye())
        return 0

    def _read_rows(
        self, hosts: list[Any], networks: list[Any], columns: int, records: list[Record]
    ) -> int:
        if len(hosts) % columns or len(networks) % (columns + 2):
            raise ValueError
        destinations: list[Destination | None] = []
        flag, top = self._flag, self._max_address
        address = 0
        for delta in hosts[::columns]:
            address += delta if type(delta) is int and delta >= 0 else self._address(delta)
            destinations.append(address | flag if address <= top else None)
        address = origin = 0
        for start in range(0, len(networks), columns + 2):
            length, new_origin, delta = networks[start : start + 3]
            if new_origin := self._address(new_origin):
                address, origin = 0, new_origin
            address += self._address(delta)
            destinations.append(self._destination(address, length, origin) if origin else None)

        values = [hosts[i::columns] + networks[i + 2 :: columns + 2] for i in range(1, _COLUMNS)]
        if any(set(map(type, column)) - {int} for column in values):
            raise TypeError
        for destination, sequence, hops, extra, age in zip(destinations, *values, strict=True):
            if destination is None or not 0 <= sequence <= MASK:
                continue
            cost = hops * HOP_COST + extra
            if sequence & 1:
                records.append(Record(destination, sequence, 0, INFINITY, OLD))
            elif (
                0 <= hops <= MAX_HOPS
                and extra >= 0
                and age >= 0
                and cost < (INFINITY if hops else 1)
            ):
                records.append(Record(destination, sequence, hops, cost, _seconds(age)))
        return len(destinations) - len(records)

    def _address(self, value: object) -> int:
        if type(value) is bytes and len(value) <= 16:
            value = int.from_bytes(value)
        return _number(value, self._max_address)

    def _destination(self, address: int, length: object, origin: int) -> Destination | None:
        """None for host bits, an impossible length, or a network that nobody offers."""
        length = _number(length, 255)
        if address > self._max_address:
            return None
        try:
            prefix = make_prefix(address | self._flag, length)
        except ValueError:
            return None
        if origin:
            return make_destination(prefix, origin | self._flag)
        return prefix if prefix == address | self._flag else None


def _slice(message: Update | Hello, start: int, stop: int) -> Message:
    if isinstance(message, Hello):
        return replace(message, heard=message.heard[start:stop])
    part = replace(message, records=message.records[start:stop])
    if message.head and start:
        part = replace(part, after=message.serials[start - 1])
    if message.head and stop < len(message.records):
        part = replace(part, upto=message.serials[stop - 1])
    return part


def _wide(value: int) -> int | bytes:
    """msgpack integers stop at 64 bits."""
    return value if value < 1 << 64 else value.to_bytes((value.bit_length() + 7) // 8)


def _ticks(age: float) -> int:
    """Hundredths of a second, plus one; 0 is "long ago". Rounding up is the safe direction."""
    return max(math.ceil(age * 100 - 1e-6), 0) + 1 if age < 655 else 0


def _seconds(ticks: int) -> float:
    return (ticks - 1) / 100 if ticks else OLD


def _array(value: object) -> list[Any]:
    if type(value) is not list:
        raise TypeError
    return value


def _number(value: object, most: int) -> int:
    if type(value) is not int or not 0 <= value <= most:
        raise ValueError
    return value
