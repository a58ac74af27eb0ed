"""The results as a Markdown table, which also reads well in a terminal."""

import re
from pathlib import Path

from dsdvd.lab.namespaces import LabError
from tools.bench.contenders import CONTENDERS
from tools.bench.figures import figures_by_medium, number
from tools.bench.results import Results
from tools.bench.targets import Figure

_BEGIN, _END = "<!-- results: written by scripts/bench --page -->", "<!-- end of results -->"
_CROWDED = 0.9


def render(results: Results, *, verdicts: bool = True) -> str:
    """A page for users leaves out the targets, how they fared, and which runs were made twice."""
    runs = results.all()
    lines = []
    for title, group in figures_by_medium(results).items():
        if group:
            lines += [*_table(title, group, results, verdicts), ""]
    machines = "; ".join(sorted({run.machine for run in runs}))
    lines += [_plain(f"Measured on {max(run.date for run in runs)} on {machines}.")]
    if crowded := sorted({run.scenario for run in runs if run.busy > _CROWDED}):
        lines += [_plain(f"The CPU was over {_CROWDED:.0%} busy during: {', '.join(crowded)}.")]
    for run in runs:
        which = f"{run.scenario}, {run.contender}, seed {run.seed}"
        if run.error:
            lines += ["", _plain(f"{'Void' if run.void else 'Failed'}: {which}: {run.error[:200]}")]
        elif run.repeated and verdicts:
            lines += ["", _plain(f"Void once, and made again: {which}.")]
    return "\n".join(lines) + "\n"


def fill_page(path: Path, content: str) -> None:
    """Replace what stands between the two marks."""
    before, begin, rest = path.read_text().partition(_BEGIN)
    _, end, after = rest.partition(_END)
    if not end:
        raise LabError(f"{path} needs the lines {_BEGIN} and {_END}")
    path.write_text(f"{before}{begin}\n\n{content}\n{end}{after}")


def _table(title: str, group: list[Figure], results: Results, judged: bool) -> list[str]:
    names = [name for name in CONTENDERS if any(results.of(row.scenario, name) for row in group)]
    verdicts = ["Met", "Met with a key"][: len(group[0].judged)]
    rows = [[title, *(CONTENDERS[name].label for name in names), "Target for dsdvd", *verdicts]]
    for figure in group:
        label = f"{figure.label} ({figure.unit})" if figure.unit else figure.label
        cells = [_cell(figure, results, name) for name in names]
        rows.append([_plain(label), *cells, *_judgement(figure, results)])
    if not judged:  # A figure with two targets has two rows.
        rows = [*map(list, dict.fromkeys(tuple(row[: 1 + len(names)]) for row in rows))]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]


def _cell(figure: Figure, results: Results, contender: str) -> str:
    if figure.failed(results, contender):
        return "failed"
    if figure.void(results, contender):
        return "void"
    value = figure.value(results, contender)
    return "" if value is None else number(value)


def _judgement(figure: Figure, results: Results) -> list[str]:
    if figure.target is None:
        return [""] * (1 + len(figure.judged))
    text, limit = figure.target.text, figure.limit(results)
    if figure.target.rivals and limit is not None:
        text += f" ({number(limit)})"
    words = {True: "yes", False: "no" if figure.target.aim else "**no**", None: "not run"}
    return [text, *(words[figure.met(results, name)] for name in figure.judged)]


def _plain(text: str) -> str:
    """File names and error messages must not become markup or terminal escapes."""
    printable = "".join(c if c.isprintable() else " " for c in text)
    return re.sub(r"[|<>\[\]`*\\]", r"\\\g<0>", printable)
