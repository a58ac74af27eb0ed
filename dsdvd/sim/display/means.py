"""Means over seeds, with 95% confidence intervals."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dsdvd.sim.display.text import align
from dsdvd.text import clean


class Measure(NamedTuple):
    field: str
    title: str
    scale: float = 1.0
    most: float = math.inf


# A summary has the first three that any run has a value for, and the overhead.
_MEASURES = (
    Measure("delivery", "delivered (%)", 100, most=100),
    Measure("delay", "mean delay (ms)", 1000),
    Measure("routing_load", "normalised routing load"),
    Measure("transfers.1.throughput", "transfer 1 (kbit/s)", 0.001),
    Measure("reachable", "pairs that route (%)", 100, most=100),
    Measure("repair_time", "slowest repair (s)"),
    Measure("convergence_time", "converged after (s)"),
)
_OVERHEAD = Measure("control_bytes_per_node_second", "control bytes/node/s")
_STUDENT_T = {1: 12.706, 2: 4.303, 3: 3.182, 4: 2.776}


class Mean(NamedTuple):
    """`margin` is half the interval's width, and None for a single run."""

    value: float
    margin: float | None
    runs: int


class Summary(NamedTuple):
    """`means` is by swept values, then by algorithm, with one for each of `measures`."""

    swept: Sequence[str]
    seeds: int
    measures: Sequence[Measure]
    means: Mapping[tuple[Any, ...], Mapping[str, Sequence[Mean | None]]]

    @property
    def caption(self) -> str:
        if self.seeds == 1:
            return "One seed, so no confidence intervals"
        return f"Means of {self.seeds} seeds, with 95% confidence intervals"


def summarise(rows: Sequence[Mapping[str, Any]], swept: Sequence[str]) -> Summary:
    """`rows` are flat, as in the CSV."""
    present = [m for m in _MEASURES if any(row.get(m.field) is not None for row in rows)]
    measures = [*present[:3], _OVERHEAD]
    groups: defaultdict[tuple[Any, ...], defaultdict[str, list[Mapping[str, Any]]]]
    groups = defaultdict(lambda: defaultdict(list))
    for row in rows:
        groups[tuple(row[name] for name in swept)][row["algorithm"]].append(row)
    means = {
        values: {
            algorithm: [
                mean_of([run[m.field] * m.scale for run in runs if run[m.field] is not None])
                for m in measures
            ]
            for algorithm, runs in group.items()
        }
        for values, group in groups.items()
    }
    return Summary(swept, len({row["seed"] for row in rows}), measures, means)


def mean_of(values: Sequence[float]) -> Mean | None:
    if (runs := len(values)) < 2:
        return Mean(values[0], None, 1) if values else None
    margin = _student_t(runs - 1) * statistics.stdev(values) / math.sqrt(runs)
    return Mean(statistics.fmean(values), margin, runs)


def _student_t(freedom: int) -> float:
    """The 97.5th percentile; past the table, by its series in 1 / `freedom`."""
    terms = (1.960, 2.372, 2.823, 2.556, 1.590)
    return _STUDENT_T.get(freedom) or sum(t / freedom**power for power, t in enumerate(terms))


def shown(value: Any) -> str:
    return clean(str(value).removesuffix(".0") if isinstance(value, float) else str(value))


def as_text(summary: Summary) -> str:
    rows = [[*summary.swept, "algorithm", *(measure.title for measure in summary.measures)]]
    for values, group in summary.means.items():
        for algorithm, means in group.items():
            cells = (_cell(mean, summary.seeds) for mean in means)
            rows.append([*map(shown, values), algorithm, *cells])
    return f"{summary.caption}\n\n{align(rows)}"


def _cell(mean: Mean | None, seeds: int) -> str:
    if mean is None:
        return "-"
    digits = 2 if mean.value < 10 else 1 if mean.value < 1000 else 0
    text = f"{mean.value:.{digits}f}"
    if mean.margin is not None:
        text += f" ± {mean.margin:.{digits}f}"
    return text if mean.runs == seeds else f"{text} ({mean.runs} of {seeds})"
