"""The headline figures as a picture: one panel each, with every run and the target."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from tools.bench.contenders import CONTENDERS, KEYED
from tools.bench.figures import figures, number
from tools.bench.results import Results
from tools.bench.targets import Figure

_COLORS = {"dsdvd": "#0b6fb8", KEYED: "#0b6fb8", "classic": "#9cc7e6"}


def plot(results: Results, path: Path) -> None:
    available = figures(results)
    panels = [figure for figure in available if figure.plotted] or available
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    canvas = Canvas(figsize=(5.5 * columns, 1.9 * rows + 0.3), layout="constrained")
    for position, figure in enumerate(panels, 1):
        _draw(canvas.add_subplot(rows, columns, position), figure, results)
    canvas.supxlabel("Dots: single runs. Dashed line: dsdvd's target.", fontsize=9, color="#555")
    canvas.savefig(path, dpi=100)


def _draw(axes: Axes, figure: Figure, results: Results) -> None:
    names = [name for name in CONTENDERS if results.of(figure.scenario, name)]
    for row, name in enumerate(names):
        value, samples = figure.value(results, name), figure.samples(results, name)
        axes.barh(row, value or 0, color=_COLORS.get(name, "#b5b5b5"))
        if len(samples) > 1:
            axes.plot(samples, [row] * len(samples), ".", color="#333", markersize=3)
        missing = "failed" if figure.failed(results, name) else "void"
        text = missing if value is None else number(value)
        place = (max(samples, default=0), row)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.annotate(text, place, (5, 0), textcoords="offset points", va="center", bbox=box)
    if limit := figure.limit(results):
        axes.axvline(limit, color="#c0392b", linestyle="--", linewidth=1)
    better = "higher" if figure.key in ("delivered", "throughput") else "lower"
    unit = f"{figure.unit}; " if figure.unit else ""
    title = f"{figure.label} ({unit}{better} is better)"
    axes.set_title(title, loc="left", fontsize=10, fontweight="bold", parse_math=False)
    axes.set_yticks(range(len(names)), [CONTENDERS[name].label for name in names])
    axes.invert_yaxis()
    axes.set_xlim(0, axes.get_xlim()[1] * 1.1)
    axes.spines[["top", "right"]].set_visible(False)
