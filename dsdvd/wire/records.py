"""What one node asks of another's history, and the records that it gets back.

Times are seconds from the moment of sending, so negative. No clock's reading is ever sent.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dsdvd.protocol.addresses import Address, from_bytes, to_bytes
from dsdvd.wire.native_rows import read_array, read_number

MAX_LOSSES, MAX_RECORDS, MAX_STEPS = 8, 48, 48
UNKNOWN = 101  # In place of a percentage.
LONGEST = 400_000_000  # Seconds, or 12 years.

_EXACT = 1


class Strip(NamedTuple):
    """A link's delivery each way, in percent, for equal steps of time."""

    end: float  # From the time of its record.
    step: float
    rx: bytes
    tx: bytes


class Record(NamedTuple):
    """One thing that happened. Each kind uses only some of the fields."""

    kind: str
    at: float
    node: Address = 0
    via: Address = 0
    name: str = ""
    note: str = ""
    amount: float = 0.0
    strip: Strip | None = None
    exact: bool = True  # False from before a reboot, whose length only a wall clock can tell.
    number: int = 0  # In an answer: which of the losses asked about this is, from 1.


class Recall(NamedTuple):
    since: float
    losses: Sequence[tuple[Address, float]] = ()  # Each node, and a time when it was missing.
    subject: Address = 0  # This node tells more than its starts and stops.


def write_recall(recall: Recall) -> list[object]:
    losses = [[to_bytes(node), _tenths(-at)] for node, at in recall.losses]
    return [_tenths(-recall.since), losses, _packed(recall.subject)]


def read_recall(value: object) -> Recall:
    """Raises ValueError or TypeError, as all readers here do."""
    since, rows, subject, *_ = read_array(value)
    pairs = map(read_array, read_array(rows)[:MAX_LOSSES])
    losses = [(_address(node), -_seconds(age)) for node, age, *_ in pairs]
    return Recall(-_seconds(since), losses, _address(subject))


def write_record(record: Record) -> list[object]:
    kind, at, node, via, name, note, amount, strip, exact, number = record
    return [
        *(kind, _tenths(-at), _EXACT * exact, number, _packed(node), _packed(via)),
        *(name, note, _signed(amount)),
        [_signed(strip.end), _tenths(strip.step), strip.rx, strip.tx] if strip else [],
    ]


def read_record(value: object) -> Record:
    kind, age, flags, number, node, via, name, note, amount, strip, *_ = read_array(value)
    if read_array(strip):
        end, step, rx, tx, *_ = strip
        strip = checked_strip(_seconds(end, signed=True), _seconds(step), rx, tx)
    return Record(
        *(_word(kind), -_seconds(age), _address(node), _address(via), _word(name), _word(note)),
        amount=_seconds(amount, signed=True),
        strip=strip or None,
        exact=bool(read_number(flags, 0xFFFF) & _EXACT),
        number=read_number(number, 0xFFFF),
    )


def checked_strip(end: float, step: float, rx: bytes, tx: bytes) -> Strip:
    if not (type(rx) is type(tx) is bytes and 0 < len(rx) == len(tx) <= MAX_STEPS):
        raise ValueError
    if max(rx + tx) > UNKNOWN or not 0 < step * len(rx) <= 2 * LONGEST:
        raise ValueError
    return Strip(end, step, rx, tx)


def plain(text: str) -> str:
    return text if re.fullmatch(r"[\w.+-]{0,63}", text, re.ASCII) else "?"


def _tenths(seconds: float) -> int:
    return max(0, _signed(seconds))


def _signed(seconds: float) -> int:
    return round(10 * max(-LONGEST, min(seconds, LONGEST)))


def _seconds(value: object, *, signed: bool = False) -> float:
    if type(value) is not int or not -10 * LONGEST * signed <= value <= 10 * LONGEST:
        raise ValueError
    return value / 10


def _packed(address: Address) -> bytes:
    return to_bytes(address) if address else b""


def _address(value: object) -> Address:
    if type(value) is not bytes or len(value) not in (0, 4, 16):
        raise ValueError
    return from_bytes(value)


def _word(value: object) -> str:
    if type(value) is not bytes:
        raise ValueError
    return plain(value.decode("latin-1"))
