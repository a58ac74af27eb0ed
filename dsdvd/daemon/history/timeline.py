"""History's own time, which never goes back and runs on from one boot to the next.

A Pi has no clock of its own: it boots with a wrong time, which may be put right hours later. So
records are dated by uptime, and the wall clock is asked only how long the node was off.
"""

from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

_MAX_BOOTS = 256
_JUMP = 2.0


class Boot(NamedTuple):
    id: str
    began: float  # Its first moment on the timeline,
    until: float  # and its last so far.
    base: float  # The timeline, less uptime.
    offset: float  # The wall clock as last seen, less the timeline.


class Timeline:
    def __init__(self) -> None:
        self.boots: list[Boot] = []
        self._starts: list[float] = []
        self._gaps: list[float] = []  # For how long the node has been off since each boot.

    def restore(self, boot: Boot) -> None:
        """Later news of a boot replaces earlier."""
        while self.boots and self.boots[-1].began >= boot.began:
            self.boots.pop()
        self.boots = [*self.boots[1 - _MAX_BOOTS :], boot]

    def begin(self, boot_id: str, uptime: float, wall: float) -> bool:
        """Whether this is another boot than the last on record."""
        last = self.boots[-1] if self.boots else None
        same = last and last.id == boot_id and last.base + uptime >= last.until - 1
        if not same:
            now = last.until + 1 if last else 0.0
            self.restore(Boot(boot_id, now, now, now - uptime, wall - now))
        self._measure_gaps()
        return not same

    def advance(self, uptime: float, wall: float) -> float:
        """Returns by how much the wall clock has jumped, or 0."""
        boot = self.boots[-1]
        now = max(boot.until, boot.base + uptime)
        jump = wall - now - boot.offset
        self.boots[-1] = Boot(boot.id, boot.began, now, boot.base, wall - now)
        if abs(jump) < _JUMP:
            return 0.0
        self._measure_gaps()
        return jump

    @property
    def now(self) -> float:
        return self.boots[-1].until

    def from_now(self, at: float) -> float:
        """In real seconds, which is negative for the past."""
        return at - self.now - self._gaps[max(0, bisect_right(self._starts, at) - 1)]

    def is_exact(self, at: float) -> bool:
        return at >= self._starts[-1]

    def _measure_gaps(self) -> None:
        """A clock that claims a boot began before the last one ended is not believed."""
        offsets = list(accumulate((boot.offset for boot in reversed(self.boots)), min))
        self._gaps = [offsets[0] - offset for offset in reversed(offsets)]
        self._starts = [boot.began - 0.5 for boot in self.boots]
