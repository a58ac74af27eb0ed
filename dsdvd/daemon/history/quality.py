"""A link's delivery over time, kept ever more coarsely as it ages."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dsdvd.wire.records import UNKNOWN, Strip

KEPT_FOR = 30 * 86_400.0
_MOST_SPANS = 256
_FINENESS = 12  # A span may last this part of its age.


class Span(NamedTuple):
    """Percentages. `rx` is counted here; `tx` is what the neighbour last said, or UNKNOWN."""

    start: float
    end: float
    rx: float
    tx: float


def extend(spans: list[Span], span: Span) -> None:
    if spans and spans[-1].end == span.start and spans[-1][2:] == span[2:]:
        spans[-1] = Span(spans[-1].start, *span[1:])
    else:
        spans.append(span)
    if len(spans) > _MOST_SPANS:
        spans[:] = thinned(spans, span.end)[-_MOST_SPANS:]


def thinned(spans: Iterable[Span], now: float, fineness: float = _FINENESS) -> list[Span]:
    kept: list[Span] = []
    for span in spans:
        if kept and (span.end - kept[-1].start) * fineness <= now - span.end:
            kept[-1] = _joined(kept[-1], span)
        elif now - KEPT_FOR < span.end > span.start:
            kept.append(span)
    return kept


def _joined(first: Span, second: Span) -> Span:
    """Nothing was heard between them."""
    one, two, whole = first.end - first.start, second.end - second.start, second.end - first.start
    rx = (first.rx * one + second.rx * two) / max(whole, one + two)
    tx = (first.tx * one + second.tx * two) / (one + two)
    known = UNKNOWN not in (first.tx, second.tx)
    return Span(first.start, second.end, rx, tx if known else min(first.tx, second.tx))


def to_strip(spans: Sequence[Span], end: float, step: float, steps: int) -> Strip:
    start = end - step * steps
    sums = [[0.0] * steps for _ in range(4)]  # Of time and of percent by time, for each way.
    for span in spans:
        first, last = math.floor((span.start - start) / step), math.ceil((span.end - start) / step)
        for n in range(max(first, 0), min(last, steps)):
            seconds = min(span.end, start + (n + 1) * step) - max(span.start, start + n * step)
            for way, percent in ((0, span.rx), (2, span.tx)):
                if percent != UNKNOWN and seconds > 0:
                    sums[way][n] += seconds
                    sums[way + 1][n] += seconds * percent
    rx, tx = (
        bytes(round(total / time) if time else UNKNOWN for time, total in zip(*way, strict=True))
        for way in (sums[:2], sums[2:])
    )
    return Strip(end, step, rx, tx)
