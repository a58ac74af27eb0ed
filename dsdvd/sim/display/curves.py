"""Draws a sweep: each measure against the first swept value, with a line for each algorithm."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dsdvd.sim.display.means import Mean, Measure, Summary, shown
from dsdvd.sim.display.plot import COLOURS

_LABELS = {
    "pause": "pause time (s)",
    "speed": "speed (m/s)",
    "range": "range (m)",
    "spacing": "spacing (m)",
    "duration": "duration (s)",
    "rate": "packets a second in each flow",
    "packet_size": "packet size (bytes)",
    **dict.fromkeys(("mobile", "village", "room", "line", "ring", "geometric"), "nodes"),
}
_MARKERS = "os^Dv"  # For pages printed in grey.
_DODGE = 0.01  # Of the axis: lines are set apart, so that their intervals do not hide each other.
_WIDE_SPAN = 50  # Means further apart than this factor get a logarithmic axis.


def draw(summary: Summary, path: str) -> None:
    """Each combination of the other swept values gets a row of panels."""
    rows: dict[tuple[Any, ...], dict[Any, Mapping[str, Sequence[Mean | None]]]] = {}
    for values, group in summary.means.items():
        rows.setdefault(values[1:], {})[values[0] if values else ""] = group
    swept = summary.swept[0] if summary.swept else ""
    count = len(summary.measures)
    shape = (2, 2) if len(rows) == 1 and count == 4 else (len(rows), count)
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 10}):
        figure = Figure(figsize=(4.5 * shape[1], 3.2 * shape[0] + 0.8), layout="constrained")
        panels = iter(figure.subplots(*shape, squeeze=False).flat)
        for others, points in rows.items():
            named = zip(summary.swept[1:], others, strict=True)
            title = ", ".join(f"{name} = {shown(value)}" for name, value in named)
            for place, measure in enumerate(summary.measures):
                axes = next(panels)
                axes.set(title=title, xlabel=_LABELS.get(swept, swept), ylabel=measure.title)
                by_x = {x: {a: m[place] for a, m in group.items()} for x, group in points.items()}
                _draw_panel(axes, measure, by_x, ordered=swept == "speed")
        figure.suptitle(summary.caption)
        handles, _ = axes.get_legend_handles_labels()
        figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
        figure.savefig(path, dpi=100)


def _draw_panel(
    axes: Axes, measure: Measure, points: Mapping[Any, Mapping[str, Mean | None]], *, ordered: bool
) -> None:
    """Values that are not numbers are joined by lines only if `ordered`, as 1-5 and 1-20 are."""
    numeric = not any(isinstance(value, str) for value in points)
    values = sorted(points) if numeric else list(points)
    places = values if numeric else list(range(len(values)))
    algorithms = list(points[values[0]])
    step = _DODGE * (places[-1] - places[0]) if numeric and len(places) > 1 else 0.1
    spare = (colour for name, colour in COLOURS.items() if name not in algorithms)
    for number, algorithm in enumerate(algorithms):
        means = [points[value][algorithm] for value in values]
        axes.errorbar(
            [place + step * (number - (len(algorithms) - 1) / 2) for place in places],
            [mean.value if mean else math.nan for mean in means],
            [mean.margin if mean and mean.margin else math.nan for mean in means],
            marker=_MARKERS[number],
            linestyle=("-" if algorithm in COLOURS else "--") if numeric or ordered else "",
            color=COLOURS.get(algorithm) or next(spare),
            label=algorithm,
            capsize=3,
            elinewidth=1,
        )
    if not numeric or len(values) <= 8:
        labels = list(map(shown, values))
        long = sum(map(len, labels)) > 40
        axes.set_xticks(places, labels, rotation=30 * long, ha="right" if long else "center")
    if not numeric or len(places) == 1:
        axes.set_xlim(places[0] - 0.5, places[-1] + 0.5)
    heights = [mean.value for group in points.values() for mean in group.values() if mean]
    if measure.most == math.inf and heights and 0 < _WIDE_SPAN * min(heights) < max(heights):
        axes.set(yscale="log", ylim=(min(heights) / 2, None))
        axes.yaxis.set_major_formatter("{x:g}")  # The usual labels are formulae.
    else:
        axes.set_ylim(0, min(1.05 * axes.get_ylim()[1], 1.03 * measure.most))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#EEEEEE")
