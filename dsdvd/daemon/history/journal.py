"""The history file: a JSON object on each line. docs/history.md specifies it.

Lines are only appended, so a power cut can spoil the last at most. Once the file has doubled, it
is replaced in one step by what is still remembered. These calls block.
"""

import json
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsdvd.daemon.history.archive import Archive, Entry, Known, Readings
from dsdvd.daemon.history.quality import Span
from dsdvd.daemon.history.timeline import Boot
from dsdvd.files import replace_file
from dsdvd.protocol.addresses import Address, format_address, parse_address
from dsdvd.wire.records import UNKNOWN, Record, checked_strip, plain

_HEADER = {"format": "dsdvd-history", "version": 1}
_SMALL, _LARGEST = 1 << 18, 1 << 23
_UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, RecursionError)
_FURTHEST = 1e11  # Seconds, of any time.


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._room = 0  # Bytes that may yet be appended.
        self._writing = threading.Lock()

    @property
    def wants_all(self) -> bool:
        return self._room <= 0

    def read(self) -> Archive:
        """Raises OSError. A file of another version is set aside, for the release that wrote it."""
        try:
            with self.path.open("rb") as file:
                data = file.read(_LARGEST)
        except (FileNotFoundError, NotADirectoryError):
            return Archive()
        if (archive := load(data)) is None:
            self.path.replace(self.path.with_suffix(".other"))
            return Archive()
        self._room = _room_after(_header(data).get("size")) - len(data)
        return archive

    def write(self, entries: Sequence[Entry], *, whole: bool) -> None:
        """Raises OSError, and then wants all."""
        data = dump(entries, whole=whole)
        with self._writing:
            room, self._room = self._room, 0
            if whole:
                replace_file(self.path, data)
                room = _room_after(len(data))
            else:
                with open(os.open(self.path, os.O_WRONLY | os.O_APPEND), "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fdatasync(file.fileno())
            self._room = room - len(data)


def dump(entries: Sequence[Entry], *, whole: bool) -> bytes:
    """What is appended first ends any line that a power cut has left open."""
    lines = b"".join(_line(_fields(entry)) for entry in entries)
    return (_line(_HEADER | {"size": len(lines)}) if whole else b"\n") + lines


def load(data: bytes) -> Archive | None:
    """None if it is not of this version. Lines that are spoilt, or of a later kind, are skipped."""
    if not _HEADER.items() <= _header(data).items():
        return None
    archive = Archive()
    for entry in _entries(data):
        boots = archive.timeline.boots  # Each write begins with the time that it has reached.
        if isinstance(entry, Boot | Known) or (boots and _time_of(entry) <= boots[-1].until + 1):
            archive.restore(entry)
    return archive


def _time_of(entry: Readings | Record) -> float:
    return entry.at if isinstance(entry, Record) else max(span.end for span in entry.spans)


def _room_after(size: object) -> int:
    return max(_SMALL, min(2 * size, _LARGEST // 2) if type(size) is int else 0)


def _header(data: bytes) -> dict[str, object]:
    with suppress(*_UNREADABLE):
        return {**json.loads(data[:1000].partition(b"\n")[0])}
    return {}


def _entries(data: bytes) -> Iterator[Entry]:
    for line in filter(None, data.split(b"\n")[1:]):
        with suppress(*_UNREADABLE):
            yield _entry(json.loads(line))


def _line(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, separators=(",", ":")).encode() + b"\n"


def _fields(entry: Entry) -> dict[str, Any]:
    def present(**fields: object) -> dict[str, Any]:
        return {key: value for key, value in fields.items() if value}

    def text(address: Address) -> str:
        return format_address(address) if address else ""

    match entry:
        case Boot():
            return {"kind": "boot", **entry._asdict()}
        case Known(address, node, name, via):
            more = present(node=text(node), name=name, via=text(via))
            return {"kind": "known", "address": text(address), **more}
        case Readings(neighbor, interface, spans):
            rows = [[round(s.start, 1), round(s.end, 1), round(s.rx), round(s.tx)] for s in spans]
            return {"kind": "link", "node": text(neighbor), "name": interface, "spans": rows}
    kind, at, node, via, name, note, amount, strip, *_ = entry
    row = strip and [round(strip.end, 1), strip.step, [*strip.rx], [*strip.tx]]
    more = present(node=text(node), via=text(via), name=name, note=note, amount=round(amount, 1))
    return {"kind": kind, "at": round(at, 3), **more, **present(strip=row)}


def _entry(fields: Any) -> Entry:
    def address(key: str) -> Address:
        return parse_address("" + fields[key]) if key in fields else 0

    kind, node, name = plain(fields["kind"]), address("node"), plain(fields.get("name", ""))
    if kind == "boot":
        return Boot(str(fields["id"]), *(_number(fields[key]) for key in Boot._fields[1:]))
    if kind == "known":
        return Known(parse_address("" + fields["address"]), node, name, address("via"))
    if kind == "link":
        spans = [Span(*map(_number, row[:4])) for row in fields["spans"]]
        spans = [s for s in spans if s.start < s.end and 0 <= s.rx <= 100 and 0 <= s.tx <= UNKNOWN]
        if not spans:
            raise ValueError
        return Readings(node, name, spans)
    if strip := fields.get("strip"):
        end, step, rx, tx, *_ = strip
        strip = checked_strip(_number(end), max(0.1, _number(step)), bytes([*rx]), bytes([*tx]))
    note, amount = plain(fields.get("note", "")), _number(fields.get("amount", 0))
    at = _number(fields["at"])
    return Record(kind, at, node, address("via"), name, note, amount, strip or None)


def _number(value: float) -> float:
    if not -_FURTHEST < value < _FURTHEST:
        raise ValueError
    return float(value)
