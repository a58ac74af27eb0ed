"""The mesh in a terminal: a tree of the cheapest paths from this node, and its weak points."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len, chop_cells, set_cell_size

from dsdvd.client.control import Json
from dsdvd.client.wording import ago, cost, count, moment
from dsdvd.ctl.map.labels import shorten
from dsdvd.ctl.map.splits import Split
from dsdvd.ctl.map.survey import FAIR, GOOD, Survey, Way
from dsdvd.ctl.text import FEW_SAMPLES, clean, paint, say

_COLORS = {"good": "green", "fair": "yellow", "weak": "red", "unknown": None}
_BAR_STEPS = (0, 50, FAIR, GOOD)  # The percentage at which each cell of the bar fills.
_NARROWEST = 40
_LONGEST_NAME = 20
_LONGEST_ADDRESS = 15  # A longer one goes among the notes.
_NOTES = 18  # Columns that the tree leaves for them, if it can.
_SHALLOWEST = 3
_LISTED = 8
_WEAKEST = 5


class _Glyphs(NamedTuple):
    tee: str
    corner: str
    trunk: str
    full: str
    empty: str
    cut: str


_UNICODE = _Glyphs("├ ", "└ ", "│ ", "█", "░", "…")
_ASCII = _Glyphs("+ ", "` ", "| ", "#", ".", "~")


class _Row(NamedTuple):
    node: str
    branch: str
    under: str  # The tree's lines, for any text below this row.
    deferred: bool


def draw(graph: Json, width: int) -> None:
    survey = Survey(graph)
    pen = _Pen(survey, max(width, _NARROWEST))
    _Tree(survey, pen).print()
    say()
    _summary(survey, pen)
    _missing(survey, pen)
    _weak_links("The weakest links in the tree:", survey.weakest, pen)
    _weak_links("The weakest links that the tree avoids:", survey.avoided, pen)
    _splits(survey, pen)


class _Pen:
    """Makes text that the output can encode, and that fits it."""

    def __init__(self, survey: Survey, width: int) -> None:
        self.width = width
        self._encoding = sys.stdout.encoding or "ascii"
        self.glyphs = _UNICODE if "utf" in self._encoding.lower() else _ASCII
        whole = {node: self.safe(survey.name(node)) for node in survey.nodes}
        self.short = shorten(whole, min(_LONGEST_NAME, width // 4 + 5), self.glyphs.cut)
        uses = Counter(self.short.values())
        # For where no address stands beside the name.
        self.names = {
            node: name if uses[name] == 1 and survey.name(node) != node else self.safe(node)
            for node, name in self.short.items()
        }

    def safe(self, text: str) -> str:
        return clean(text).encode(self._encoding, "backslashreplace").decode(self._encoding)

    def listing(self, nodes: Sequence[str]) -> str:
        names = [self.names[node] for node in nodes]
        if len(names) > _LISTED + 1:
            names[_LISTED:] = [f"{len(names) - _LISTED} more"]
        return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))

    def paragraph(self, text: str, style: str | None = None, *, item: bool = False) -> None:
        for number, line in enumerate(_wrap(text, self.width - 4 * item)):
            say(("    " if number else "  ") * item + line, style)


def _wrap(text: str, width: int) -> Iterator[str]:
    """textwrap counts characters, of which some take two columns."""
    line = ""
    for word in (piece for whole in text.split() for piece in chop_cells(whole, width)):
        if line and cell_len(f"{line} {word}") > width:
            yield line
            line = ""
        line = f"{line} {word}" if line else word
    yield line


class _Tree:
    def __init__(self, survey: Survey, pen: _Pen) -> None:
        self._survey, self._pen = survey, pen
        self._children: dict[str, list[str]] = {node: [] for node in survey.nodes}
        for node in survey.nodes:
            if way := survey.arrival[node]:
                self._children[way.start].append(node)
        longest = max(cell_len(pen.safe(node)) for node in survey.nodes)
        fits = longest <= _LONGEST_ADDRESS and pen.width >= 60
        self._address_width = max(longest, len("ADDRESS")) + 2 if fits else 0
        self._share_width = len("~100%" if _is_marked(survey) else "100%")
        self._link_heading = self._link_columns("LINK", "OUT", "BACK")
        spare = pen.width - self._address_width - len(self._link_heading) - 4 - _NOTES
        self._depth = max(_SHALLOWEST, (spare - max(map(cell_len, pen.short.values()))) // 2)
        self._blocks = list(self._cut())
        titles = (self._title(row) for _, rows in self._blocks for row in rows)
        self._title_width = max(len("NODE"), *map(cell_len, titles)) + 2

    def _cut(self) -> Iterator[tuple[str, list[_Row]]]:
        """A branch too deep for the width goes on in a block of its own."""
        survey = self._survey
        islands = [node for node in survey.apart if survey.arrival[node] is None]
        for heading, roots in (("", [survey.own]), ("No known path from this node:", islands)):
            rows = [row for root in roots for row in self._rows(root, "", "", 0)]
            if rows:
                yield heading, rows
            deferred = [row.node for row in rows if row.deferred]
            while deferred:
                node = deferred.pop(0)
                _, *rows = self._rows(node, "", "", 0)
                yield f"Beyond {self._pen.names[node]}:", rows
                deferred[:0] = [row.node for row in rows if row.deferred]

    def _rows(self, node: str, branch: str, under: str, depth: int) -> Iterator[_Row]:
        glyphs, children = self._pen.glyphs, self._children[node]
        deferred = depth == self._depth - 1 and any(self._children[one] for one in children)
        if deferred:
            children = []
        yield _Row(node, branch, under + (glyphs.trunk if children else "  "), deferred)
        for child in children:
            last = child == children[-1]
            twig, gap = (glyphs.corner, "  ") if last else (glyphs.tee, glyphs.trunk)
            yield from self._rows(child, under + twig, under + gap, depth + 1)

    def _title(self, row: _Row) -> str:
        return row.branch + self._pen.short[row.node]

    def _columns(self, title: str, address: str) -> str:
        return set_cell_size(title, self._title_width) + set_cell_size(address, self._address_width)

    def print(self) -> None:
        headings = self._columns("NODE", "ADDRESS") + self._link_heading
        room = self._pen.width - len(headings) - 2
        say(headings + "  NOTES" * (room >= len("NOTES")), "bold")
        for heading, rows in self._blocks:
            if heading:
                say()
                self._pen.paragraph(heading, "bold")
            for row in rows:
                self._print_row(row, room)

    def _print_row(self, row: _Row, room: int) -> None:
        pen = self._pen
        line = self._columns(self._title(row), pen.safe(row.node))
        line += self._link(self._survey.arrival[row.node])
        marks = self._marks(row)
        style = "yellow" if row.node in self._survey.unheard else "cyan"
        if cell_len(marks) > room or room < len("+99 links"):
            print(line.rstrip())
            room = pen.width - cell_len(row.under)
            line, (*earlier, marks) = row.under, _wrap(marks, room)
            for text in earlier:
                print(line + paint(text, style))
        else:
            line += "  "
        others = self._other_links(row.node, room - (cell_len(marks) + 2 if marks else 0))
        notes = ", ".join(filter(None, (marks and paint(marks, style), others)))
        if notes or line != row.under:
            print((line + notes).rstrip())

    def _link(self, way: Way | None) -> str:
        if way is None:
            return " " * len(self._link_heading)
        glyphs, bar = self._pen.glyphs, "?   "
        if way.quality is not None:
            shown = round(way.quality * 100)
            bar = "".join(glyphs.full if shown >= step else glyphs.empty for step in _BAR_STEPS)
        return self._link_columns(paint(bar, _COLORS[way.grade]), *way.percents)

    def _link_columns(self, bar: str, out: str, back: str) -> str:
        return f"{bar} {out:>{self._share_width}} {back:>{self._share_width}}"

    def _marks(self, row: _Row) -> str:
        survey, node = self._survey, row.node
        address = self._pen.safe(node)
        marks = {
            address: not self._address_width and self._pen.short[node] != address,
            "this node": node == survey.own,
            "gateway": node in survey.gateways,
            "no answer": node in survey.silent,
            "not asked": node in survey.unasked,
            "more below": row.deferred,
        }
        return ", ".join(mark for mark, applies in marks.items() if applies)

    def _other_links(self, node: str, room: int) -> str:
        """Those that the tree does not show: as many of the cheapest as fit, and a count."""
        arrival = self._survey.arrival[node]
        drawn = {*self._children[node], arrival and arrival.start}
        names = [
            self._pen.names[way.end] for way in self._survey.ways[node] if way.end not in drawn
        ]
        for shown in range(min(len(names), _LISTED), 0, -1):
            rest = f" +{len(names) - shown}" if shown < len(names) else ""
            if cell_len(text := f"also {', '.join(names[:shown])}{rest}") <= room:
                return text
        briefs = (f"+{count(len(names), 'link')}", f"+{len(names)}") if names else ()
        return next((text for text in briefs if len(text) <= room), "")


def _is_marked(survey: Survey) -> bool:
    """Whether the tree shows a figure that rests on few samples."""
    return any(way and way.few_samples for way in survey.arrival.values())


def _summary(survey: Survey, pen: _Pen) -> None:
    grades = Counter(way.grade for way in survey.links)
    tally = ", ".join(f"{grades[grade]} {grade}" for grade in _COLORS if grades[grade])
    totals = f"{count(len(survey.nodes), 'node')} and {count(len(survey.links), 'link')}"
    pen.paragraph(f"{totals}: {tally}." if tally else f"{totals}.", "bold")
    if survey.links:
        pen.paragraph(
            "The tree has the cheapest paths. OUT and BACK are the shares of broadcasts that "
            "arrive on the link to each node, and back from it. "
            f"A link is fair under {GOOD}% either way, and weak under {FAIR}%."
        )
    if few := sum(way.few_samples for way in survey.links):
        pen.paragraph(f"{count(few, 'link')} may yet be graded otherwise, having few samples.")
    if _is_marked(survey) or any(way.few_samples for way in survey.avoided[:_WEAKEST]):
        pen.paragraph(FEW_SAMPLES)
    if survey.gateways:
        pen.paragraph(f"Gateway{'s' * (len(survey.gateways) > 1)}: {pen.listing(survey.gateways)}.")
    if survey.silent:
        pen.paragraph(f"No answer from {pen.listing(survey.silent)}.", "yellow")
    if survey.unasked:
        pen.paragraph(f"Not asked: {pen.listing(survey.unasked)}.", "yellow")


def _missing(survey: Survey, pen: _Pen) -> None:
    if not survey.missing:
        return
    say()
    pen.paragraph(f"{count(len(survey.missing), 'node')} missing:", "bold")
    for node in survey.missing:
        who = f"{node['name']} ({node['address']})" if node["name"] else node["address"]
        since = "about " * (not node["exact"]) + moment(node["since"])
        text = f"{who}: since {since} ({ago(node['lost_ago'])})"
        if node["via"] in node["addresses"]:
            text += ", last reached directly"
        elif node["via"]:
            text += f", last reached by way of {node['via_name'] or node['via']}"
        pen.paragraph(pen.safe(text), "red", item=True)


def _weak_links(heading: str, ways: list[Way], pen: _Pen) -> None:
    if not ways:
        return
    say()
    pen.paragraph(heading, "bold")
    for way in ways[:_WEAKEST]:
        out, back = way.percents
        figures = f"{out} out, {back} back"
        if way.quality is None:
            figures = f"its loss is unknown, but it costs {cost(way.cost)} hops"
        ends = f"{pen.names[way.start]} to {pen.names[way.end]}"
        pen.paragraph(f"{ends}: {figures}", _COLORS[way.grade], item=True)
    if len(ways) > _WEAKEST:
        pen.paragraph(f"and {len(ways) - _WEAKEST} more", item=True)


def _splits(survey: Survey, pen: _Pen) -> None:
    if len(survey.nodes) < 3:
        return
    say()
    if not survey.splits:
        whole = "the nodes whose links are known" if survey.apart else "the mesh"
        pen.paragraph(f"No single node's loss would split {whole}.")
        return
    pen.paragraph(f"What one node's loss {'may' if survey.unheard else 'would'} do:", "bold")
    for node, split in survey.splits.items():
        pen.paragraph(f"{pen.names[node]}: {_harm(split, survey, pen)}", item=True)
    if survey.unheard:
        pen.paragraph("A node that gave no answer may have links that this map lacks.")


def _harm(split: Split, survey: Survey, pen: _Pen) -> str:
    def lose(nodes: list[str], what: str) -> str:
        if len(nodes) == len(survey.nodes) - 1:
            return f"all others lose {what}"
        return f"{pen.listing(nodes)} lose{'s' * (len(nodes) == 1)} {what}"

    whom = "this node" if split.from_here else "the rest"
    if split.cut_off == split.offline:
        return lose(split.cut_off, f"{whom} and the Internet")
    losses = (split.cut_off, whom), (split.offline, "the Internet")
    return "; ".join(lose(nodes, what) for nodes, what in losses if nodes)
