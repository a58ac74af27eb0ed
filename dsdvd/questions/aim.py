"""Measuring one link quickly, for someone who is turning an aerial.

The node that aims broadcasts numbered *calls*. For as long as it hears them, its target broadcasts
numbered *responses*, which say how many calls arrived. A few *echoes*, which the target's kernel
answers, give the round trip. If only those are answered, they take the place of the calls.
"""

import statistics
from collections import deque
from typing import Literal, NamedTuple

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.airtime import MAX_TRIES, Budget
from dsdvd.protocol.pacing import NEVER
from dsdvd.wire.beacons import Call, Response

WINDOW = 2.0  # What a reading covers.
LEASE = 2.0  # Both ends fall silent this long after the last reading was asked for.
_SHORTEST_GAP = 1 / 30
_PART = 0.6  # Of the airtime budget, for all aiming on one interface.
_FEW_SAMPLES = 10
_IN_FLIGHT = 4  # Beacons that may be late, and not lost.
_SELDOM = 10  # One frame in this many is of the kind that matters less.
_KERNEL_ONLY = 8  # So many echoes answered, and no response, mean that none will come.


def gap(airtime: float, budget: Budget, links: int, now: float) -> float:
    """The wait that pays for this airtime, while so many links are measured on the interface."""
    return max(_SHORTEST_GAP, airtime * links / (_PART * budget.share(now)))


class Reading(NamedTuple):
    outcome: Literal["answered", "kernel", "silent"]
    tx: float | None = None
    rx: float | None = None
    few_samples: bool = False
    round_trip: float | None = None


class _Totals(NamedTuple):
    at: float
    sent: float
    arrived: float


class _Tally:
    """One direction. It is told running totals, so a report that is lost leaves no hole."""

    def __init__(self) -> None:
        self._totals: deque[_Totals] = deque(maxlen=256)

    def note(self, now: float, sent: int, arrived: int) -> None:
        self._totals.append(_Totals(now, sent, arrived))

    def read(self, now: float, overdue: int = 0) -> tuple[float | None, float]:
        """The share that arrived within the window, and of how many."""
        totals, start = self._totals, now - WINDOW
        while len(totals) > 1 and totals[1].at <= start:
            totals.popleft()
        if len(totals) < 2:
            return None, 0
        first, second, last = totals[0], totals[1], totals[-1]
        before = (start - first.at) / (second.at - first.at) if first.at < start else 0
        sent = last.sent - first.sent - before * (second.sent - first.sent) + overdue
        arrived = last.arrived - first.arrived - before * (second.arrived - first.arrived)
        return (min(1.0, max(0.0, arrived / sent)) if sent >= 1 else None), sent


class Meter:
    """The end that aims."""

    def __init__(self, token: int, target: Address) -> None:
        self.token, self.target = token, target
        self.until = -NEVER
        self._calls = self._responses = self._echoes = self._answers = 0
        self._lone_answers = 0  # Since the last response.
        self._tx, self._rx, self._echoed = _Tally(), _Tally(), _Tally()
        self._latest: Response | None = None
        self._responded_at = self._answered_at = -NEVER
        self._echoed_at: float | None = None  # Of the echo that is out.
        self._round_trips: deque[tuple[float, float]] = deque(maxlen=64)

    def next_frame(self, now: float) -> Call | None:
        """What is leaving now. None stands for an echo."""
        turn = self._calls + self._echoes
        if now - self._responded_at < WINDOW:
            calling = turn % _SELDOM != 0
        else:
            calling = turn % (_SELDOM if self._lone_answers >= _KERNEL_ONLY else 2) == 0
        if calling:
            self._calls += 1
            return Call(self.token, self._calls, self.target, self.until - now)
        self._echoed.note(now, self._echoes, self._answers)
        self._echoes, self._echoed_at = self._echoes + 1, now
        return None

    def on_response(self, response: Response, now: float) -> None:
        if (last := self._latest) and response.number <= last.number:
            if response == last:
                return
            self._tx, self._rx = _Tally(), _Tally()  # It has restarted, and counts anew.
        self._latest, self._responded_at, self._lone_answers = response, now, 0
        self._responses += 1
        self._rx.note(now, response.number, self._responses)
        self._tx.note(now, max(response.latest, self._calls - _IN_FLIGHT), response.heard)

    def on_answer(self, now: float) -> float:
        """To an echo. Returns how often the target's radio is likely to have sent it."""
        if self._answers >= self._echoes:
            return 0
        if self._echoed_at is not None and now > self._echoed_at:
            self._round_trips.append((now, now - self._echoed_at))
        self._answers, self._lone_answers = self._answers + 1, self._lone_answers + 1
        self._answered_at, self._echoed_at = now, None
        _, tx, rx, *_ = self.read(now)
        return 1 / max((tx or 0) * (rx or tx or 0), 1 / MAX_TRIES)

    def read(self, now: float) -> Reading:
        recent = [seconds for at, seconds in self._round_trips if at > now - WINDOW]
        round_trip = statistics.median_low(recent) if recent else None
        if self._latest and (silence := now - self._responded_at) < WINDOW:
            overdue = int(silence / max(self._latest.gap, _SHORTEST_GAP)) - _IN_FLIGHT + 1
            (tx, calls), (rx, responses) = self._tx.read(now), self._rx.read(now, max(0, overdue))
            return Reading("answered", tx, rx, min(calls, responses) < _FEW_SAMPLES, round_trip)
        if now - self._answered_at < WINDOW:
            tx, echoes = self._echoed.read(now)
            return Reading("kernel", tx, None, echoes < _FEW_SAMPLES, round_trip)
        return Reading("silent")


class Responder:
    """The end that is aimed at."""

    def __init__(self, token: int) -> None:
        self.token = token
        self.until = -NEVER
        self._responses = self._latest = self._heard = 0

    def on_call(self, call: Call, now: float) -> None:
        if call.number > self._latest:
            self._latest, self._heard = call.number, self._heard + 1
            self.until = now + min(call.lease, LEASE)

    def next_frame(self, gap: float) -> Response:
        self._responses += 1
        return Response(self.token, self._responses, self._latest, self._heard, gap)
