"""When to probe, when to limit, and to what rate. No I/O. Rates are in bytes a second.

The limit follows the rate at which the driver's queue drains: a little above while that queue is
short, and below while it is long. So the radio nearly always has a few frames to send. It must:
a relay that holds back loses its share of the air to the node that overloads it.
"""

from math import exp, inf
from typing import NamedTuple

from dsdvd.daemon.shaping.gauge import Gauge
from dsdvd.protocol.airtime import is_load

FRAME = 1514
LEAST_RATE = 8000.0

_TARGET = 0.022  # The delay to aim for,
_TARGET_FRAMES = 3.5  # or on a slow radio, the time that so many full frames take,
_LONGEST_TARGET = 0.2  # within reason.
_EMPTY = 0.4  # So much of the target is as good as no delay.
# Delays beyond the target.
_STANDING = 0.24  # It brings a limit on. TCP seldom queues so much, and does better with none.
_STALLED = 0.5  # It shuts the limit to the least rate.

# In seconds.
_STEP = 0.1  # Half of it while there is a limit.
_PROBE_GAP, _TWIN_GAP = 0.2, 1.0
_PEAK_MEMORY = 5.0
_SLACK = 2.0  # A limit that has held nothing back for so long is lifted,
_BLIND = 3.0  # and so is one without answers to go by.

_LEAD = 0.12  # How far above the drain rate the limit is, with an empty queue.
_FLOOR = 0.8  # The least share of it. A deeper cut for a brief stall would idle the radio next.
_ACCELERATION = 1.2  # While it stays empty, the limit grows ever faster: by e^(so much * t^2 / 2),
_MOST_GROWTH = 2.0  # up to e^(so much) a second.
_SETBACK = 0.6  # Below this share of the recent peak, it grows that fast at once.
_HEADROOM = 3.0  # It goes no higher than this many times that peak.
_IN_USE = 0.7  # The share of the limit beyond which it may be holding packets back.
_MOST_WAITING = 3  # Probes. More would only lengthen the queue.


class Echo(NamedTuple):
    number: int
    twin: bool


class Controller:
    """For one spell of load on one interface. Call `step` after each `wait`, until `done`."""

    def __init__(self, sent: int, frames: int, now: float) -> None:
        self.rate: float | None = None  # The limit, if there is one.
        self.delay: float | None = None
        self.done = False
        self.turn = 0  # Goes up whenever another neighbour should be asked.
        self._gauge = Gauge(now)
        self._sent, self._frames = sent, frames
        self._stepped_at = self._loaded_at = self._needed_at = self._queued_at = now
        self._probed_at = self._twinned_at = -inf
        self._peak = 0.0  # Of the drain rate, fading.
        self._doubt = False

    @property
    def wait(self) -> float:
        return _STEP if self.rate is None else _STEP / 2

    def answered(self, number: int, at: float) -> None:
        self._gauge.answered(number, at, _EMPTY * self._target)

    def step(self, sent: int, frames: int, now: float) -> list[Echo]:
        """Given the interface's counts of bytes and frames sent. Returns the echoes to send."""
        if sent < self._sent:  # It wraps round on a 32-bit kernel. Start afresh.
            self.rate, self.done = None, True
            return []
        gauge, target, passed = self._gauge, self._target, now - self._stepped_at
        sending = (sent - self._sent) / passed
        if is_load(frames - self._frames, sent - self._sent, passed):
            self._loaded_at = now
        self._sent, self._frames, self._stepped_at = sent, frames, now
        self._peak = max(gauge.drain or 0, self._peak * exp(-passed / _PEAK_MEMORY))

        delay = gauge.delay(now)
        self.delay = delay if now - gauge.heard_at < _BLIND else None
        if delay > _EMPTY * target:
            self._queued_at = now
        if self.rate is None:
            # One late probe proves nothing. It takes a second, and a twin that is not late.
            needed = self._doubt and gauge.proven_delay(now) > target + _STANDING
        else:
            needed = delay > target or sending > _IN_USE * self.rate
        if needed:
            self._needed_at = now
        if self.delay is None or now - self._needed_at > _SLACK:
            self.rate = None
        elif needed or self.rate:
            self.rate = max(self._next_rate(delay, sending, passed, now), LEAST_RATE)
        self.done = self.rate is None and now - self._loaded_at > _SLACK
        self._doubt = self.rate is None and max(delay, gauge.overdue(now)) > target
        return self._echoes(now)

    @property
    def _target(self) -> float:
        frames = _TARGET_FRAMES * FRAME / self._peak if self._peak else 0
        return min(max(_TARGET, frames), _LONGEST_TARGET)

    def _next_rate(self, delay: float, sending: float, passed: float, now: float) -> float:
        drain, empty_for = self._gauge.drain or sending, now - self._queued_at
        expected = delay
        if self._gauge.drain and not empty_for:  # A probe's delay is old news, but not its place.
            expected = self._gauge.backlog(self._sent, now) / drain
        if max(delay, expected) > self._target + _STALLED:
            return 0
        following = drain * max(_FLOOR, 1 + _LEAD * (1 - expected / self._target))
        if not (self.rate and empty_for):
            return following
        behind = self.rate < _SETBACK * self._peak
        growth = _MOST_GROWTH if behind else min(_ACCELERATION * empty_for, _MOST_GROWTH)
        grown = self.rate * exp(growth * min(passed, _STEP))
        return max(following, min(grown, _HEADROOM * self._peak))

    def _echoes(self, now: float) -> list[Echo]:
        gauge, soon = self._gauge, now + _STEP / 4  # Steps do not come exactly on time.
        gap = _STEP if self._doubt or len(gauge.waiting) == 1 else _PROBE_GAP
        if self.delay is None or len(gauge.waiting) >= _MOST_WAITING * (1 + self._doubt):
            gap = _TWIN_GAP
        if soon < self._probed_at + gap:
            return []
        self.turn += gauge.heard_at < self._probed_at
        self._probed_at = now
        echoes = [Echo(gauge.send(self._sent, now, twin=False), twin=False)]
        if self._doubt or soon >= self._twinned_at + _TWIN_GAP:
            self._twinned_at = now
            echoes.append(Echo(gauge.send(self._sent, now, twin=True), twin=True))
        return echoes
