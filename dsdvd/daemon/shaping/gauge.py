"""How long frames wait in a driver's queue, and how fast it drains, from timed echoes. No I/O.

A probe waits among the bulk traffic, but its answer comes back ahead of the neighbour's own. A
probe's twin goes ahead both ways. What the probe takes longer than its twin is our queue, and not
a slow link or a busy neighbour.
"""

from math import exp, inf
from typing import NamedTuple

_MEMORY, _SHORT_MEMORY = 1.2, 0.3  # Seconds over which the drain rate is averaged.
_LEAST_SPAN = 0.25  # Answers come in bunches, so a shorter time says nothing of that rate.
_PATIENCE = 30.0  # For an answer.
_NUMBERS = 1 << 16


class _Probe(NamedTuple):
    sent_at: float
    behind: int  # The interface's count of bytes sent, when this joined the queue.
    twin: bool


class Gauge:
    def __init__(self, now: float) -> None:
        self.heard_at = now
        self._unanswered: dict[int, _Probe] = {}
        self._number = 0
        self._base = 0.0  # A round trip with no queue.
        self._overtaken_until = -inf  # When the latest twin that was answered set out.
        self._latest: tuple[_Probe, float] | None = None  # Answered, and when.
        self._drained = self._draining = 0.0  # Bytes and seconds, both fading.

    def send(self, behind: int, now: float, *, twin: bool) -> int:
        """Returns the number for the echo to carry."""
        self._number = (self._number + 1) % _NUMBERS
        earlier = self._unanswered.items()
        self._unanswered = {n: probe for n, probe in earlier if now - probe.sent_at < _PATIENCE}
        self._unanswered[self._number] = _Probe(now, behind, twin)
        return self._number

    def answered(self, number: int, at: float, negligible: float) -> None:
        """A delay under `negligible` counts as an empty queue."""
        if (probe := self._unanswered.get(number)) is None or at < probe.sent_at:
            return
        # Each queue keeps its order, so whatever went before and is unanswered has been lost.
        self._unanswered = {
            n: other
            for n, other in self._unanswered.items()
            if other.twin != probe.twin or other.sent_at > probe.sent_at
        }
        self.heard_at, round_trip = at, at - probe.sent_at
        if probe.twin:
            self._base, self._overtaken_until = round_trip, probe.sent_at
            return
        self._base = min(self._base, round_trip)
        if self._latest:
            before, before_at = self._latest
            empty = max(self._wait(before, before_at), self._wait(probe, at)) < negligible
            self._note_drain(probe.behind - before.behind, max(0.0, at - before_at), empty=empty)
        self._latest = probe, at

    @property
    def drain(self) -> float | None:
        """The bytes a second that the radio can carry, as far as is known."""
        return self._drained / self._draining if self._draining > _LEAST_SPAN else None

    @property
    def waiting(self) -> list[_Probe]:
        """Probes that may be in the queue, oldest first."""
        return [probe for probe in self._unanswered.values() if not probe.twin]

    def overdue(self, now: float) -> float:
        return max((self._wait(probe, now) for probe in self.waiting), default=0.0)

    def delay(self, now: float) -> float:
        """By the latest answer, or by a probe that has already waited longer."""
        return max((self._wait(*end) for end in self._evidence(now)), default=0.0)

    def proven_delay(self, now: float) -> float:
        """The same, of probes that a twin has overtaken."""
        overtaken = (end for end in self._evidence(now) if end[0].sent_at <= self._overtaken_until)
        return max((self._wait(*end) for end in overtaken), default=0.0)

    def backlog(self, sent: int, now: float) -> float:
        """The bytes that are likely to be in the queue now."""
        if self._latest is None:
            return 0.0
        probe, at = self._latest
        left = probe.behind + (self.drain or 0.0) * (now - at + self._base)
        return max(0.0, sent - min([left, *(stuck.behind for stuck in self._stuck())]))

    def _note_drain(self, size: int, seconds: float, *, empty: bool) -> None:
        """With an empty queue the radio could have sent more, so that is only a lower bound."""
        if not empty or size > (self.drain or 0) * seconds:
            fade = exp(-seconds / (_SHORT_MEMORY if empty else _MEMORY))
            self._drained = fade * self._drained + size
            self._draining = fade * self._draining + seconds

    def _stuck(self) -> list[_Probe]:
        """The oldest that waits, unless it is alone: then it may well have been lost."""
        return self.waiting[:-1][:1]

    def _evidence(self, now: float) -> list[tuple[_Probe, float]]:
        return [(probe, now) for probe in self._stuck()] + ([self._latest] if self._latest else [])

    def _wait(self, probe: _Probe, until: float) -> float:
        return max(0.0, until - probe.sent_at - self._base)
