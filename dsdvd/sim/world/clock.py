"""Virtual time."""

import gc
import itertools
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any

_GC_THRESHOLD = 200_000


class Clock:
    """Calls due at the same instant run in the order that they were made, so runs repeat."""

    def __init__(self) -> None:
        self.now = 0.0
        self._calls: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def at(self, time: float, call: Callable[..., None], *args: Any) -> None:
        heappush(self._calls, (time, next(self._order), call, args))

    def after(self, delay: float, call: Callable[..., None], *args: Any) -> None:
        heappush(self._calls, (self.now + delay, next(self._order), call, args))

    def run_until(self, time: float) -> None:
        calls = self._calls
        # Large meshes hold millions of small live objects, which the collector would keep scanning.
        thresholds = gc.get_threshold()
        gc.set_threshold(_GC_THRESHOLD, *thresholds[1:])
        try:
            while calls and calls[0][0] <= time:
                self.now, _, call, args = heappop(calls)
                call(*args)
        finally:
            gc.set_threshold(*thresholds)
        self.now = max(self.now, time)
