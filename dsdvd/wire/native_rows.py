"""The native format's values, and its delta-encoded rows of routes.

Readers raise ValueError or TypeError for anything of the wrong type or out of range.
"""

import math
from collections.abc import Sequence
from typing import Any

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
    Record,
)
from dsdvd.protocol.sequence import MASK

COLUMNS = 5  # address, sequence number, hops, extra cost, age


class Rows:
    def __init__(self, family: int) -> None:
        self.flag = IPV6 if family == 6 else 0
        self.max_address = (1 << (128 if family == 6 else 32)) - 1

    def write(self, records: Sequence[Record]) -> tuple[list[object], list[object]]:
        hosts: list[object] = []
        networks: list[object] = []
        last_host = last_network = self.flag
        last_origin = 0
        top = self.flag | self.max_address
        for destination, sequence, hops, cost, age in sorted(records):
            if destination <= top:
                rows, delta, last_host = hosts, destination - last_host, destination
            else:
                address, origin = address_of(destination), origin_of(destination)
                length = length_of(destination)
                # Sorted by origin, then length; addresses ascend only within such a run.
                if origin != last_origin or address < last_network:
                    last_network = self.flag
                    networks += (length, self.bare(origin))
                else:
                    networks += (length, 0)
                rows, delta = networks, address - last_network
                last_network, last_origin = address, origin
            wide = delta if delta < 1 << 64 else write_wide(delta)
            if sequence & 1:
                rows += (wide, sequence, 0, 0, 0)
            else:
                rows += (wide, sequence, hops, cost - hops * HOP_COST, write_age(age))
        return hosts, networks

    def read(
        self, hosts: list[Any], networks: list[Any], columns: int, records: list[Record]
    ) -> int:
        """Append the good rows to `records`, and return how many were bad."""
        if len(hosts) % columns or len(networks) % (columns + 2):
            raise ValueError
        destinations: list[Destination | None] = []
        flag, top = self.flag, self.max_address
        address = 0
        for delta in hosts[::columns]:
            address += delta if type(delta) is int and delta >= 0 else self.address(delta)
            destinations.append(address | flag if address <= top else None)
        address = origin = 0
        for start in range(0, len(networks), columns + 2):
            length, new_origin, delta = networks[start : start + 3]
            if new_origin := self.address(new_origin):
                address, origin = 0, new_origin
            address += self.address(delta)
            destinations.append(self.destination(address, length, origin) if origin else None)

        values = [hosts[i::columns] + networks[i + 2 :: columns + 2] for i in range(1, COLUMNS)]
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
                records.append(Record(destination, sequence, hops, cost, read_age(age)))
        return len(destinations) - len(records)

    def bare(self, address: int) -> int | bytes:
        """An address as it is written."""
        return write_wide(address & self.max_address)

    def address(self, value: object) -> int:
        if type(value) is bytes and len(value) <= 16:
            value = int.from_bytes(value)
        return read_number(value, self.max_address)

    def destination(self, address: int, length: object, origin: int) -> Destination | None:
        """None for host bits, an impossible length, or a network that nobody offers."""
        length = read_number(length, 255)
        if address > self.max_address:
            return None
        try:
            prefix = make_prefix(address | self.flag, length)
        except ValueError:
            return None
        if origin:
            return make_destination(prefix, origin | self.flag)
        return prefix if prefix == address | self.flag else None


def write_wide(value: int) -> int | bytes:
    """msgpack integers stop at 64 bits."""
    return value if value < 1 << 64 else value.to_bytes((value.bit_length() + 7) // 8)


def write_age(age: float) -> int:
    """Hundredths of a second, plus one; 0 is "long ago". Rounding up is the safe direction."""
    return max(math.ceil(age * 100 - 1e-6), 0) + 1 if age < 655 else 0


def read_age(ticks: int) -> float:
    return (ticks - 1) / 100 if ticks else OLD


def read_array(value: object) -> list[Any]:
    if type(value) is not list:
        raise TypeError
    return value


def read_number(value: object, most: int) -> int:
    if type(value) is not int or not 0 <= value <= most:
        raise ValueError
    return value
