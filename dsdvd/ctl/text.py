"""Values and tables as text. Everything shown passes through `clean`."""

import json
import os
import sys
from collections.abc import Iterable, Sequence
from ipaddress import ip_interface
from typing import NamedTuple

from rich.cells import cell_len

_COLORS = {
    "green": "active up installed ok added",
    "yellow": "settling adopted one-way pending warning held queued changed no-address unknown",
    "red": "broken refused down missing problem removed failed absent",
    "cyan": "local note",
}
COLOR_OF = {word: color for color, words in _COLORS.items() for word in words.split()}
_ANSI = {"bold": 1, "red": 31, "green": 32, "yellow": 33, "cyan": 36}


class Table(NamedTuple):
    """A heading that starts with ">" is aligned to the right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    def without(self, unwanted: Iterable[str]) -> "Table":
        gone = set(unwanted)
        kept = [at for at, heading in enumerate(self.headings) if heading not in gone]
        rows = [[row[at] for at in kept] for row in self.rows]
        return Table([self.headings[at] for at in kept], rows)


def clean(text: str) -> str:
    """Spell out control characters, so that nothing shown can drive the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def paint(text: str, style: str | None) -> str:
    if style and sys.stdout.isatty() and not os.environ.get("NO_COLOR"):
        return text if os.environ.get("TERM") == "dumb" else f"\x1b[{_ANSI[style]}m{text}\x1b[0m"
    return text


def say(text: str = "", style: str | None = None) -> None:
    print(paint(clean(text), style))


def lay_out(table: Table) -> list[list[str]]:
    """The headings and the rows, cleaned and padded. No cell is ever cut or wrapped.

    rich's tables do both, and take seconds for 10,000 rows.
    """
    right = [heading.startswith(">") for heading in table.headings]
    rows = [[heading.lstrip(">") for heading in table.headings]]
    rows += [[clean(cell) for cell in row] for row in table.rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def pad(cell: str, width: int, flush_right: bool) -> str:
        padding = " " * (width - cell_len(cell))
        return padding + cell if flush_right else cell + padding

    return [list(map(pad, row, widths, right)) for row in rows]


def print_table(table: Table) -> None:
    headings, *rows = lay_out(table)
    print(paint("  ".join(headings).rstrip(), "bold"))
    for row in rows:
        print("  ".join(paint(cell, COLOR_OF.get(cell.strip())) for cell in row).rstrip())


def print_fields(fields: Iterable[tuple[str, str]]) -> None:
    shown = [(clean(name), clean(value)) for name, value in fields]
    width = max((len(name) for name, _ in shown), default=0)
    for name, value in shown:
        print(f"{paint(name.ljust(width), 'bold')}  {value}")


def address_order(text: str) -> tuple[int, int, int]:
    """IPv4 first, then by number, then shorter prefixes first."""
    parsed = ip_interface(text)
    return parsed.version, int(parsed.ip), parsed.network.prefixlen


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    if 0 < seconds < 0.9995:
        return f"{seconds * 1000:.1f}ms" if seconds < 0.00995 else f"{seconds * 1000:.0f}ms"
    if seconds < 9.95:
        return f"{round(max(0, seconds), 1):g}s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d{hours:02}h"
    if hours:
        return f"{hours}h{minutes:02}m"
    return f"{minutes}m{rest:02}s" if minutes else f"{rest}s"


def ago(seconds: float | None) -> str:
    return "-" if seconds is None else f"{duration(round(seconds))} ago"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"


def airtime(share: float | None) -> str:
    return "-" if share is None else f"{share:.2%}"


def cost(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def plain(value: object) -> str:
    return "-" if value is None or value == "" else str(value)


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))
