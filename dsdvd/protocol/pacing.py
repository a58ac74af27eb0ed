"""Rates, rate limits, back-off and per-key timers."""

import heapq
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

NEVER = float("inf")
_JITTER = 0.15


def jittered(interval: float, rng: random.Random) -> float:
    """A little shorter, so that neighbours' timers do not keep in step."""
    return interval * rng.uniform(1 - _JITTER, 1)


def back_off(first: float, attempts: int, longest: float) -> float:
    """The wait after so many earlier attempts: it doubles with each, up to `longest`."""
    return min(math.ldexp(first, min(attempts, 64)), max(first, longest))


def take_some(waiting: dict[int, None], most: int) -> list[int]:
    """Removes the oldest keys."""
    keys = list(islice(waiting, most))
    for key in keys:
        del waiting[key]
    if not waiting:
        waiting.clear()  # Or it would keep its size, and be walked from the start each time.
    return keys


@dataclass(slots=True)
class Average:
    """A rate a second, which forgets exponentially over `memory` seconds."""

    memory: float
    _value: float = 0.0
    _at: float = -NEVER

    def read(self, now: float) -> float:
        return self._value * math.exp(min(0.0, self._at - now) / self.memory)

    def add(self, amount: float, now: float) -> None:
        self._value, self._at = self.read(now) + amount / self.memory, now


@dataclass(slots=True)
class Bucket:
    """Allows `burst` events at once, and `rate` a second in the long run."""

    rate: float
    burst: int
    _full_at: float = -NEVER

    def resize(self, rate: float, burst: int) -> None:
        self.rate, self.burst = rate, burst

    def ready_at(self) -> float:
        return self._full_at - (self.burst - 1) / self.rate

    def take(self, now: float) -> bool:
        if now < self.ready_at():
            return False
        self._full_at = max(self._full_at, now) + 1 / self.rate
        return True


@dataclass(slots=True)
class Timers:
    """At most one deadline per key; the earliest that was asked for wins."""

    _due: dict[int, float] = field(default_factory=dict)
    _heap: list[tuple[float, int]] = field(default_factory=list)

    def set(self, key: int, at: float) -> None:
        if at < self._due.get(key, NEVER):
            self._due[key] = at
            heapq.heappush(self._heap, (at, key))
            if len(self._heap) > 2 * len(self._due) + 64:
                self._heap = sorted((at, key) for key, at in self._due.items())

    def cancel(self, key: int) -> None:
        self._due.pop(key, None)

    def next_at(self) -> float:
        heap = self._heap
        while heap and self._due.get(heap[0][1]) != heap[0][0]:
            heapq.heappop(heap)
        return heap[0][0] if heap else NEVER

    def pop_due(self, now: float) -> Iterator[int]:
        while self.next_at() <= now:
            key = heapq.heappop(self._heap)[1]
            del self._due[key]
            yield key
