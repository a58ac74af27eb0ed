"""A reported figure, and the target that dsdvd is judged by."""

import operator
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tools.bench.results import Results

_COMPARISONS = {"<": operator.lt, "≤": operator.le, "≥": operator.ge, ">": operator.gt}


@dataclass(frozen=True, slots=True)
class Target:
    """dsdvd's figure against `factor`, times the largest of the rivals' figures if any."""

    text: str
    comparison: str
    factor: float
    rivals: Sequence[str] = ()
    aim: bool = False  # missing it is no failure


@dataclass(frozen=True, slots=True)
class Figure:
    scenario: str
    key: str
    label: str
    unit: str = ""
    target: Target | None = None
    combine: Callable[[list[float]], float] = statistics.median
    plotted: bool = False
    judged: Sequence[str] = ("dsdvd",)

    def samples(self, results: Results, contender: str) -> list[float]:
        runs = results.of(self.scenario, contender)
        return [run.values[self.key] for run in runs if self.key in run.values]

    def value(self, results: Results, contender: str) -> float | None:
        """None if any run failed or is void: leaving it out could flatter the contender."""
        samples = self.samples(results, contender)
        complete = not any(run.error for run in results.of(self.scenario, contender))
        return self.combine(samples) if samples and complete else None

    def failed(self, results: Results, contender: str) -> bool:
        return any(run.error and not run.void for run in results.of(self.scenario, contender))

    def void(self, results: Results, contender: str) -> bool:
        return any(run.void for run in results.of(self.scenario, contender))

    def limit(self, results: Results) -> float | None:
        if self.target is None:
            return None
        rivals = [self.value(results, rival) for rival in self.target.rivals]
        known = [value for value in rivals if value is not None]
        return self.target.factor * max(known, default=1) if known == rivals else None

    def met(self, results: Results, contender: str = "dsdvd") -> bool | None:
        """None if there is no target, or a run that it needs is void or was not made."""
        if self.failed(results, contender):
            return False
        value, limit = self.value(results, contender), self.limit(results)
        if self.target is None or value is None or limit is None:
            return None
        return bool(_COMPARISONS[self.target.comparison](value, limit))

    def missed(self, results: Results) -> bool:
        binding = self.target is not None and not self.target.aim
        return binding and any(self.met(results, name) is False for name in self.judged)
