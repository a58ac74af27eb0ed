"""Values and tables as text. Everything shown passes through `clean`."""

import json
import os
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rich.cells import cell_len

from dsdvd.text import clean as clean

_COLORS = {
    "green": "active up installed ok added",
    "yellow": "settling adopted one-way pending warning held queued changed no-address unknown",
    "red": "broken refused down missing problem removed failed absent weakest",
    "cyan": "local note",
}
COLOR_OF = {word: color for color, words in _COLORS.items() for word in words.split()}
COLOR_OF["weakest so far"] = "yellow"
FEW_SAMPLES = "~ rests on few samples: the link is new, or its loss has just changed."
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


def paint(text: str, style: str | None) -> str:
    if style and sys.stdout.isatty() and not os.environ.get("NO_COLOR"):
        return text if os.environ.get("TERM") == "dumb" else f"\x1b[{_ANSI[style]}m{text}\x1b[0m"
    return text


def say(text: str = "", style: str | None = None) -> None:
    print(paint(clean(text), style))


def say_wrapped(text: str, style: str | None = None) -> None:
    width = terminal_width()
    for line in textwrap.wrap(clean(text), width, break_on_hyphens=False) if width else [text]:
        say(line, style)


def terminal_width() -> int | None:
    """None for a pipe or a file, which gets everything."""
    try:
        return os.get_terminal_size(sys.stdout.fileno()).columns or 80  # A serial console has none.
    except (OSError, ValueError):
        return None


def width_of(table: Table) -> int:
    return cell_len("  ".join(lay_out(table)[0]))


def fit(table: Table, width: int, expendable: Iterable[str]) -> Table:
    """Leaves out as few as it can of these columns, the first of them first."""
    sizes = dict(zip(table.headings, map(cell_len, lay_out(table)[0]), strict=True))
    excess, gone = sum(sizes.values()) + 2 * (len(sizes) - 1) - width, []
    for heading in expendable:
        if excess > 0 and heading in sizes:
            gone.append(heading)
            excess -= sizes[heading] + 2
    for heading in gone[::-1]:
        if excess + sizes[heading] + 2 <= 0:
            gone.remove(heading)
            excess += sizes[heading] + 2
    return table.without(gone)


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


def print_table(table: Table, expendable: Iterable[str] = ()) -> None:
    """On a terminal it drops columns, or failing that gives the first one a line of its own."""
    shown, width, folded = table, terminal_width(), False
    if width:
        shown = fit(table, width, expendable)
        if folded := width_of(shown) > width:
            shown = fit(table.without(table.headings[:1]), width - 2, expendable)
    firsts = [table.headings[0].lstrip(">"), *(clean(row[0]) for row in table.rows)]
    for number, (first, row) in enumerate(zip(firsts, lay_out(shown), strict=True)):
        if number:
            line = "  ".join(paint(cell, COLOR_OF.get(cell.strip())) for cell in row).rstrip()
        else:
            line = paint("  ".join(row).rstrip(), "bold")
        print(f"{paint(first, None if number else 'bold')}\n  {line}" if folded else line)
    if gone := [h.lstrip(">") for h in table.headings[1:] if h not in shown.headings]:
        say_wrapped(f"(No room for {', '.join(gone)}; add `| less -S` to see all.)")


def print_fields(fields: Iterable[tuple[str, str]]) -> None:
    shown = [(clean(name), clean(value)) for name, value in fields]
    width = max((len(name) for name, _ in shown), default=0)
    room = max(20, (terminal_width() or sys.maxsize) - width - 2)
    for name, value in shown:
        lines = textwrap.wrap(value, room, break_on_hyphens=False) if len(value) > room else [value]
        print(paint(name.ljust(width), "bold"), "", ("\n" + " " * (width + 2)).join(lines))


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))
