"""Draws one frame of `dsdvctl top`, to fit any window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len
from rich.text import Text

from dsdvd.client.control import Json
from dsdvd.client.documents import RECENT
from dsdvd.client.names import Names
from dsdvd.client.wording import count, duplicate, duration
from dsdvd.ctl import tables
from dsdvd.ctl.monitor import Line
from dsdvd.ctl.text import COLOR_OF, Table, clean, fit, lay_out

# The first to go as the window narrows.
_EXPENDABLE = (
    *("PROFILE", "ERROR", ">SETTLING", ">SEQ", ">FOR", ">RTT", ">INSTALLED", ">HEARD", ">ROUTES"),
    *("ORIGIN", "IFACE", "KERNEL", ">COST", "NAME", "QUALITY"),
)
_BAR = 10


@dataclass(frozen=True)
class Snapshot:
    status: Json
    neighbors: Json
    routes: list[Json]


@dataclass
class Screen:
    names: Names
    unicode: bool = True
    offset: int = 0  # The first route shown.
    page: int = 1

    def draw(
        self, state: Snapshot | str, changes: Sequence[Line], width: int, height: int
    ) -> list[Text]:
        """`state` is a sentence while there is no daemon to ask."""
        if isinstance(state, str):
            lines = [_title("dsdvd: waiting for the daemon", "q quit", width, "bold reverse red")]
            lines += [Text(clean(part)) for part in state.split("; ")]
            lines += self._changes(changes, height - len(lines), width)
        else:
            lines = self._header(state, width)
            lines += self._body(state, changes, width, height - len(lines))
        for line in lines:
            line.truncate(width, overflow="ellipsis" if self.unicode else "crop")
        return lines[:height]

    def _header(self, state: Snapshot, width: int) -> list[Text]:
        status = state.status
        address = self.names.label(next(iter(status["addresses"]), "no address"))
        title = f"dsdvd {status['release']}  {address}  up {duration(round(status['uptime']))}"
        queue = status["queue"]
        facts = (
            f"profile {status['profile']}",
            f"authentication {status['auth']}",
            f"queue {queue['packets'] if queue['enabled'] else 'off'}",
            *(f"{name} {condition}" for name, condition in status["interfaces"].items()),
        )
        alerts = [f"Duplicate: {duplicate(one, self.names)}" for one in status["duplicates"]]
        if rejected := [
            f"{self.names.label(one['address'])} {one['reason']}"
            for one in state.neighbors["rejected"]
            if one["last_ago"] <= RECENT
        ]:
            alerts.insert(0, f"Rejected: {', '.join(rejected)}")
        return [
            _title(title, "arrows scroll  q quit", width, "bold reverse"),
            Text(clean(" " + "   ".join(facts))),
            *(Text(clean(f" {alert}"), "bold red") for alert in alerts[:2]),
        ]

    def _body(
        self, state: Snapshot, changes: Sequence[Line], width: int, height: int
    ) -> list[Text]:
        neighbors, routes = state.neighbors["neighbors"], state.routes
        # Titles and headings take five lines. The rest is dealt out one row at a time.
        wanted = [len(neighbors), len(routes), max(1, len(changes))]
        gap = [Text()] if height >= 26 else []
        room, given = height - 5 - 3 * len(gap), [0, 0, 0]
        while room > 0 and given != wanted:
            for section in (0, 1, 1, 2):
                if room > 0 and given[section] < wanted[section]:
                    given[section] += 1
                    room -= 1
        self.page = max(1, given[1])
        self.offset = max(0, min(self.offset, len(routes) - given[1]))
        shown = routes[self.offset : self.offset + given[1]]

        up = f"{state.status['neighbors']['up']} up{_part(0, given[0], len(neighbors))}"
        if tables.shows_few_samples(neighbors[: given[0]]):
            up += " (~ rests on few samples)"
        installed = f"{count(state.status['routes']['installed'], 'route')} in the kernel"
        return [
            *gap,
            self._rule(f"Neighbours: {up}", width),
            *_fitted(self._with_bars(neighbors[: given[0]]), width),
            *gap,
            self._rule(f"Routes: {installed}{_part(self.offset, len(shown), len(routes))}", width),
            *_fitted(tables.routes(shown, self.names), width),
            *gap,
            *self._changes(changes, given[2] + 1, width),
        ]

    def _with_bars(self, neighbors: list[Json]) -> Table:
        """A bar for the chance that a broadcast makes it both ways."""
        full, empty = "█░" if self.unicode else "#."
        table = tables.neighbors(neighbors)
        at = table.headings.index(">RX")
        rows = []
        for neighbor, row in zip(neighbors, table.rows, strict=True):
            known = [neighbor[key] for key in tables.QUALITIES]
            share = math.prod(one for one in known if one is not None)
            filled = round(_BAR * share) if neighbor["state"] == "up" else 0
            rows.append([*row[:at], (full * filled).ljust(_BAR, empty), *row[at:]])
        return Table([*table.headings[:at], "QUALITY", *table.headings[at:]], rows)

    def _changes(self, changes: Sequence[Line], height: int, width: int) -> list[Text]:
        lines = [self._rule("Recent changes", width)]
        for clock, subject, change, detail in list(reversed(changes))[: max(0, height - 1)]:
            styled = (f"{change:7}", COLOR_OF.get(change, ""))
            lines.append(Text.assemble((clock, "dim"), f"  {subject:9} ", styled, f" {detail}"))
        return lines if changes else [*lines, Text("None yet.", "dim")]

    def _rule(self, title: str, width: int) -> Text:
        rule = ("─" if self.unicode else "-") * max(0, width - len(title) - 1)
        return Text.assemble((title, "bold cyan"), " ", (rule, "dim"))


def _title(left: str, right: str, width: int, style: str) -> Text:
    left = " " + clean(left)
    room = width - cell_len(left)
    return Text(left + (f"{right} " if room > len(right) + 2 else "").rjust(room), style)


def _part(first: int, shown: int, total: int) -> str:
    return f", showing {first + 1}-{first + shown} of {total}" if 0 < shown < total else ""


def _fitted(table: Table, width: int) -> list[Text]:
    rows = lay_out(fit(table, width, _EXPENDABLE))
    return [
        Text("  ").join(Text(cell, _style(cell.strip()) if number else "bold") for cell in row)
        for number, row in enumerate(rows)
    ]


def _style(cell: str) -> str:
    if len(cell) == _BAR and not cell.strip("█░#."):
        filled = len(cell.rstrip("░."))
        return "green" if filled >= 0.8 * _BAR else "yellow" if filled >= 0.4 * _BAR else "red"
    return COLOR_OF.get(cell, "")
