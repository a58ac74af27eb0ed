"""The figures that are reported, and the targets that dsdvd is judged by."""

import operator
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dsdvd.lab.bench.catalogue import MESH
from dsdvd.lab.bench.results import Results

_COMPARISONS = {"≤": operator.le, "≥": operator.ge, ">": operator.gt}


@dataclass(frozen=True, slots=True)
class Target:
    """dsdvd's figure against `factor`, times the largest of the rivals' figures if any."""

    text: str
    comparison: str
    factor: float
    rivals: Sequence[str] = ()


@dataclass(frozen=True, slots=True)
class Figure:
    scenario: str
    key: str
    label: str
    unit: str = ""
    target: Target | None = None
    combine: Callable[[list[float]], float] = statistics.median
    plotted: bool = False

    def samples(self, results: Results, contender: str) -> list[float]:
        runs = results.of(self.scenario, contender)
        return [run.values[self.key] for run in runs if self.key in run.values]

    def value(self, results: Results, contender: str) -> float | None:
        """None if any run failed: leaving that run out would flatter the contender."""
        samples = self.samples(results, contender)
        return None if not samples or self.failed(results, contender) else self.combine(samples)

    def failed(self, results: Results, contender: str) -> bool:
        return any(run.error for run in results.of(self.scenario, contender))

    def limit(self, results: Results) -> float | None:
        if self.target is None:
            return None
        rivals = [self.value(results, rival) for rival in self.target.rivals]
        known = [value for value in rivals if value is not None]
        return self.target.factor * max(known, default=1) if known == rivals else None

    def met(self, results: Results) -> bool | None:
        """None if there is no target, or a run that it needs was not made."""
        if self.failed(results, "dsdvd"):
            return False
        value, limit = self.value(results, "dsdvd"), self.limit(results)
        if self.target is None or value is None or limit is None:
            return None
        return bool(_COMPARISONS[self.target.comparison](value, limit))


def figures(results: Results) -> list[Figure]:
    """Those that `results` has runs for, in the order of the table."""
    names = {result.scenario for result in results.all()}
    none = Target("none", "≤", 0)
    nearly_all = Target("≥ 99.5", "≥", 99.5)
    linear = Target("≤ 15", "≤", 15)
    sixth = Target("≤ ⅙ of babeld -h 1", "≤", 1 / 6, ["babeld-h1"])
    half = Target("≤ ½ of babeld", "≤", 1 / 2, ["babeld"])
    third = Target("≤ ⅓ of babeld", "≤", 1 / 3, ["babeld"])
    thrice = Target("≤ 3 times babeld", "≤", 3, ["babeld"])
    best = Target("> babeld and BIRD", ">", 1, ["babeld", "bird"])
    full = Target("≥ 90% of static routes", "≥", 0.9, ["static"])
    mean, rate = statistics.mean, "B/s per node"
    rows = [
        Figure("cut", "outage", "Cut: outage", "s", sixth, plotted=True),
        Figure("cut", "probe_bytes", "Under a flow: ARP probing", "B/s per hop"),
        Figure("cut", "forwarding_cpu", "Under a flow: CPU of a relay's daemon", "%"),
        Figure("idle", "bytes", "Idle: sent", rate, half, plotted=True),
        Figure("idle-key", "bytes", "Idle with a key: sent", rate),
        Figure("idle", "cpu", "Idle: CPU", "% per node", thrice, plotted=True),
        Figure("idle", "memory", "Idle: memory", "MB", Target("≤ 42", "≤", 42), plotted=True),
        Figure("idle", "changes", "Idle: route changes", "", none),
        Figure(
            "mobile", "delivered", "Mobile: delivered", "%", Target("≥ 90", "≥", 90), mean, True
        ),
        Figure("mobile", "bytes", "Mobile: control", rate, combine=mean),
        Figure("merge", "seconds", "Merge: all pairs route", "s", third, plotted=True),
        Figure("lossy", "delivered", "Lossy shortcut: delivered", "%", nearly_all, mean),
        Figure("one-way", "delivered", "One-way shortcut: delivered", "%", nearly_all, mean),
    ]
    for name in sorted(name for name in names if name.startswith(MESH)):
        title = name.removeprefix(MESH)
        rows += [
            Figure(name, "delivered", f"{title}: delivered", "%", best, mean, plotted=True),
            Figure(name, "bytes", f"{title}: control", rate, combine=mean),
        ]
    rows += [
        Figure("restart", "lost", "Restart: packets lost, worst run", "", none, max, plotted=True),
        Figure("restart", "outage", "Restart: longest gap, worst run", "s", combine=max),
        Figure("stop-start", "outage", "Full stop, then start: outage", "s"),
    ]
    for name in ("saturated", "delayed"):
        rows += [
            Figure(name, "changes", f"{name.title()} link: route changes", "", none, max),
            Figure(name, "throughput", f"{name.title()} link: TCP", "Mbit/s", full),
            Figure(name, "bytes", f"{name.title()} link: control", rate),
        ]
    rows += [
        Figure("scale", "small_seconds", "1,000 destinations: in the kernel", "s"),
        Figure("scale", "seconds", "10,000: in the kernel", "s", Target("≤ 5", "≤", 5)),
        Figure("scale", "small_memory", "1,000: added memory", "MB"),
        Figure("scale", "memory", "10,000: added memory", "MB"),
        Figure("scale", "time_ratio", "10,000 against 1,000: time", "times", linear),
        Figure("scale", "memory_ratio", "10,000 against 1,000: memory", "times", linear),
        Figure("scale", "hello_late", "10,000: latest hello", "s late", Target("≤ 0.5", "≤", 0.5)),
        Figure("scale", "dsdvctl", "10,000: slowest dsdvctl", "s", Target("≤ 1", "≤", 1)),
        Figure("start-up", "routed", "Start-up: a line of 10 routes", "s", Target("≤ 2", "≤", 2)),
        Figure("start-up", "process", "Start-up: the process", "s", plotted=True),
    ]
    return [row for row in rows if row.scenario in names]


def number(value: float) -> str:
    """Three significant digits, but never 100 for a share that falls short of it."""
    if value >= 100:
        return f"{value:,.0f}"
    return f"{min(value, 99.9):.3g}" if value >= 0.001 else "0"
