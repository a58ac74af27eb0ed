"""Results and packet traces as CSV."""

import csv
import json
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, TextIO

from dsdvd.sim.world.network import PacketEvent
from dsdvd.sim.world.wifi.airtime import Airtime

_NO_AIRTIME = dict.fromkeys(field.name for field in fields(Airtime))
_NOT_FIGURES = ("labels", "tables")


def flatten(result: Mapping[str, Any]) -> dict[str, Any]:
    """A run's JSON with the same columns on either channel, such as `airtime.total`."""
    row: dict[str, Any] = {}
    for key, value in result.items():
        if key == "airtime":
            row |= {f"airtime.{name}": share for name, share in (value or _NO_AIRTIME).items()}
        elif key == "transfers":
            for number, transfer in enumerate(value, 1):
                row |= {f"transfers.{number}.{name}": item for name, item in transfer.items()}
        elif key not in _NOT_FIGURES:
            row[key] = value
    return row


class ResultSheet:
    """Each row is written out at once, so an interrupted sweep keeps those that are done."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self._writer: csv.DictWriter[str] | None = None

    def add(self, result: Mapping[str, Any]) -> None:
        row = flatten(result)
        if self._writer is None:
            self._writer = csv.DictWriter(self._file, list(row), lineterminator="\n")
            self._writer.writeheader()
        self._writer.writerow({key: _cell(value) for key, value in row.items()})
        self._file.flush()


class TraceSheet:
    def __init__(self, file: TextIO, names: Sequence[str]) -> None:
        self._names = {node: _cell(name) for node, name in enumerate(names)}
        self._write = csv.writer(file, lineterminator="\n").writerow
        self._write(["algorithm", *PacketEvent._fields])

    def add(self, algorithm: str, event: PacketEvent) -> None:
        time, what, kind, size, *nodes, packet, reason = event
        names = (None if node is None else self._names[node] for node in nodes)
        self._write([algorithm, f"{time:.6f}", what, kind, size, *names, packet, reason])


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return json.dumps(value, ensure_ascii=False)
    # A spreadsheet would run such a name as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@")) else value
