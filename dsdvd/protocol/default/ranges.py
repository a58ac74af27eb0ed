"""Sets of serials, as sorted lists of ranges (after, upto] that do not touch."""

from typing import TypeAlias

Ranges: TypeAlias = list[tuple[int, int]]

_MAX_RANGES = 256  # Any further ones are forgotten, and so asked for again.


def union(ranges: Ranges, after: int, upto: int) -> Ranges:
    merged: Ranges = []
    for low, high in sorted([*ranges, (after, upto)]):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], high)
        else:
            merged.append((low, high))
    return merged[:_MAX_RANGES]
