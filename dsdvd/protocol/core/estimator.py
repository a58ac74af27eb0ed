"""What one link is worth: samples go in, and an estimate, its confidence and a cost come out.

Every broadcast is numbered, so each is a sample: heard or missed. `rx` is the share heard since
the loss last clearly changed, and nothing else goes into it. The neighbour's hellos give `tx`.

Caution belongs to the cost alone. In clean hops, that is

    the time that a data frame takes: guessed from the loss, or as measured if that is longer
    + a price on each recent failure but the first, which may have been an accident
    + a price on the data that is lost in spite of 802.11's retries
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass, field

from dsdvd.protocol.messages import COUNTER_MASK, HOP_COST
from dsdvd.protocol.pacing import NEVER

WINDOW = 128  # Samples kept, at most.
FEW_SAMPLES = 32  # With fewer, a reading can easily be 15 points out. Half as many prove a link.
_FALSE_ALARMS = 1e-4  # How seldom luck alone may make a link look dead by its hellos,
_FALSE_FAILURES = 1e-6  # or fail a check, of which a flow has 12,000 an hour,
_CHANGE = 1e-3  # or make its loss seem to have changed.
_BUSY_WEIGHT = 4  # On a busy channel, one sample in this many counts.

_COLLISIONS = 0.025  # Even a strong link loses about this much.
_SLOWDOWN = 80.0  # Hops for all of the loss beyond that: a weak signal makes the radio slow down.
_FAILURE_PRICE = 3.0  # Hops for each failure after the first, within half of `memory`.
_LOSS_PRICE = 800.0  # Hops worth travelling to save all of a link's packets.
_MOST_HOPS = 2000  # So that a path of the worst links still has a finite cost.
_TRIES = 4  # Data is lost about as often as this many broadcasts in a row.

PADDING = 1200  # Bytes that make a probe take nearly as long as a data frame.
_TIMINGS = 8  # Of plain probes, and of padded ones, for one measurement.
_FAST_FRAME = 0.0007  # Seconds for a data frame on a clean hop, at 24 to 36 Mbit/s.
_MOST_TIMED = 3.0  # Hops. Only links in use are timed, so more would favour untimed detours.

_SPANS = [span for power in range(1, 7) for span in (1 << power, 3 << power - 1)]
_X_LOG_X = [x * math.log(x) if x else 0.0 for x in range(WINDOW + 1)]


@dataclass(slots=True, eq=False)
class Estimator:
    memory: float  # Seconds for which a sample counts, if there are enough later ones.
    doubted: bool = True  # Until it is proven, one more miss is assumed.

    rx: float = 1.0
    samples: int = 0  # On which `rx` rests.
    overdue: int = 0  # Of those, hellos that should have come since it was last heard.
    tx: float | None = None
    tx_is_unsure: bool = False  # It rests on few samples.
    slowdown: float = 1.0  # As timed, against a clean hop.
    sent: int = 0  # Running totals of its broadcasts, for those who watch. Nothing here reads them.
    heard: int = 0

    _counter: int | None = None
    _missed: int = 0  # A bit for each broadcast; bit 0 is the latest.
    _times: deque[float] = field(default_factory=lambda: deque(maxlen=WINDOW))
    _failures: list[float] = field(default_factory=list)  # Until when each counts.
    _round_trips: tuple[list[float], list[float]] = field(default_factory=lambda: ([], []))
    _timed_at: float = -NEVER

    # Samples.

    def note_broadcast(self, counter: int, counted: bool, now: float, busy: bool = False) -> None:
        """A datagram that is not `counted` says how many broadcasts there were, so shows misses."""
        last = self._counter
        ahead = int(counted) if last is None else (counter - last) & COUNTER_MASK
        if last is not None and (behind := -ahead & COUNTER_MASK) < _BUSY_WEIGHT:
            if counted and not busy:  # It was only overtaken.
                self._missed &= ~(1 << behind)
            ahead = 0
        elif ahead <= WINDOW:
            self._counter = counter
        elif counted:  # Its count has begun again, as it does when its radio goes down and up.
            self._counter, ahead = counter, 1
        else:
            return
        self.sent, self.heard = self.sent + ahead, self.heard + counted
        if busy := busy and self.is_proven:
            ahead = counter // _BUSY_WEIGHT - (counter - ahead) // _BUSY_WEIGHT
            counted = counted and counter % _BUSY_WEIGHT == 0
        if ahead:
            self._missed = _with_misses(self._missed, ahead) - counted
            self._times.extend([now] * ahead)
        while len(self._times) > FEW_SAMPLES and self._times[0] < now - self.memory:
            self._times.popleft()
        if busy:  # What load does is no change in the link.
            self.overdue = 0
            self._estimate(self._missed, min(self.samples + ahead, len(self._times)))
        else:
            self.note_overdue(0)
            while self.is_proven and len(self._times) > self.samples:  # The change has lasted.
                self._times.popleft()

    def note_overdue(self, hellos: int) -> None:
        """They count as missed until the next datagram shows how many really were."""
        self.overdue, hellos = hellos, min(hellos, WINDOW)
        missed, samples = _with_misses(self._missed, hellos), min(len(self._times) + hellos, WINDOW)
        self._estimate(missed, _since_change(missed, samples))

    def _estimate(self, missed: int, samples: int) -> None:
        self.samples, self.rx = samples, 1 - _count(missed, samples) / max(samples, 1)
        self.doubted |= self.is_proven  # So that it is after a change.

    def start_over(self) -> None:
        """After an outage, which is not loss, the link may be quite another."""
        self.sent += self.overdue
        self._counter, self._missed = None, 0
        self._times.clear()
        self.note_overdue(0)

    def note_restart(self) -> None:
        """It numbers its broadcasts anew, and any failure was not the link's."""
        self._counter, self._failures = None, []

    def note_failure(self, now: float) -> None:
        self._failures = [*(at for at in self._failures if at > now), now + self.memory / 2]

    def wants_timing(self, now: float) -> bool:
        return now - self._timed_at > self.memory and self._guessed_slowdown < _MOST_TIMED

    @property
    def wants_padding(self) -> bool:
        """Plain and padded probes take turns."""
        plain, padded = self._round_trips
        return len(padded) < len(plain)

    def note_round_trip(self, seconds: float, is_padded: bool, now: float) -> None:
        """Only a gap between quick padded probes and slow plain ones is believed, not jitter."""
        plain, padded = self._round_trips
        (padded if is_padded else plain).append(seconds)
        del plain[:-_TIMINGS]
        if len(padded) == len(plain) == _TIMINGS:
            extra = statistics.quantiles(padded)[0] - statistics.quantiles(plain)[-1]
            self.slowdown = min(max(1.0, extra / _FAST_FRAME), _MOST_TIMED)
            self._round_trips, self._timed_at = ([], []), now

    # The estimate's confidence.

    @property
    def few_samples(self) -> bool:
        return self.samples < FEW_SAMPLES or self.tx_is_unsure

    @property
    def is_proven(self) -> bool:
        return self.samples >= FEW_SAMPLES // 2

    @property
    def assumed_rx(self) -> float:
        """New links mostly appear at the edge of range, where one lucky hello looks perfect."""
        samples = max(self.samples, 1)
        doubt = self.doubted * max(0.0, 1 - 2 * samples / FEW_SAMPLES)
        return max(0.01, self.rx * samples / (samples + doubt))

    @property
    def assumed_tx(self) -> float:
        return self.tx or self.assumed_rx

    @property
    def quality(self) -> float:
        """Of the worse direction."""
        return min(self.assumed_rx, self.assumed_tx)

    def hellos_to_miss(self, chance: float) -> int:
        """How many in a row are lost by luck no more often than `chance`."""
        samples = len(self._times)
        return _run_length((_count(self._missed, samples) + 1) / (samples + 2), chance)

    @property
    def is_silent(self) -> bool:
        """Whether more hellos are overdue than its loss can explain."""
        return self.overdue >= self.hellos_to_miss(_FALSE_ALARMS)

    @property
    def probes_needed(self) -> int:
        """To tell a dead link from one that is merely this lossy."""
        return _run_length(
            1 - _delivery(self.quality) * _delivery(self.assumed_rx), _FALSE_FAILURES
        )

    # The cost.

    @property
    def _guessed_slowdown(self) -> float:
        tx, rx = self.assumed_tx, self.assumed_rx
        loss = 1 - (tx + rx) / 2 - _COLLISIONS
        return (1 + _SLOWDOWN * loss) / math.sqrt(tx * rx) if loss > 0 else 1.0

    def cost(self, base: int, now: float) -> int:
        """`base` is the cost of a clean link, which this gives exactly."""
        hops = max(self.slowdown, self._guessed_slowdown)
        price = -_LOSS_PRICE * math.log(_delivery(self.assumed_tx))
        if self._failures:
            price += _FAILURE_PRICE * max(0, sum(until > now for until in self._failures) - 1)
        return max(base, min(round(base * hops + HOP_COST * price), _MOST_HOPS * HOP_COST))


def _since_change(missed: int, samples: int) -> int:
    """How many of the latest samples come after the last clear change, for better or worse.

    If the next few samples show that it was only a fade, all count again.
    """
    while misses := _count(missed, samples):
        best, latest = _log_likelihood(samples, misses) - math.log(_CHANGE), 0
        streak = (missed & -missed).bit_length() - 1
        for span in (span for span in (streak, *_SPANS) if span < samples):
            recent = _count(missed, span)
            split = _log_likelihood(span, recent) + _log_likelihood(samples - span, misses - recent)
            if split > best:
                best, latest = split, span
        if not latest:
            break
        samples = latest
    return samples


def _log_likelihood(samples: int, misses: int) -> float:
    """Of these samples, at the steady loss that fits them best."""
    return _X_LOG_X[misses] + _X_LOG_X[samples - misses] - _X_LOG_X[samples]


def _with_misses(missed: int, count: int) -> int:
    return ((missed + 1 << count) - 1) & (1 << WINDOW) - 1


def _count(missed: int, latest: int) -> int:
    return (missed & (1 << latest) - 1).bit_count()


def _delivery(quality: float) -> float:
    return 1 - (1 - quality) ** _TRIES


def _run_length(loss: float, chance: float) -> int:
    return math.ceil(math.log(chance) / math.log(min(max(loss, 0.01), 0.9)))
