"""The rate of each attempt at a unicast frame, chosen as Minstrel does.

It learns only from the frames that it sends, so it knows little of a link that is seldom used, and
takes collisions for a weak signal.
"""

import random
from collections import Counter
from collections.abc import Sequence

from dsdvd.sim.world.wifi.phy import ACK_RATES, ACK_SIZE, BASIC_RATE, RATES, SIFS, SLOT, Rate

CW_MIN, CW_MAX = 15, 1023
RETRY_LIMIT = 7
_UPDATE_INTERVAL = 0.1
_EWMA_GAIN = 0.25
_REFERENCE_SIZE = 1200  # Rates are ranked by a frame of this size.
_STAGE_TIME = 0.006  # Each rate of the chain is tried for about this long,
_UNCERTAIN = (0.1, 0.95)  # but at most twice if the outcome is all but known.
_LOOKAROUND = 10  # One frame in so many samples another rate.
_MAX_SKIPPED = 20  # Updates without a try, after which even a slow rate is sampled first.
_FRAME_TIME = {rate: rate.duration(_REFERENCE_SIZE) for rate in RATES.values()}


def _stage_attempts(rate: Rate) -> int:
    each = _FRAME_TIME[rate] + SIFS + ACK_RATES[rate].duration(ACK_SIZE)
    attempts, spent, window = 0, 0.0, CW_MIN
    while (spent := spent + each + window / 2 * SLOT) <= _STAGE_TIME:
        attempts, window = attempts + 1, 2 * window + 1
    return max(1, attempts)


_ATTEMPTS = {rate: _stage_attempts(rate) for rate in RATES.values()}


class Minstrel:
    """For one neighbour."""

    def __init__(self, rng: random.Random) -> None:
        self._samples = rng.sample(list(RATES.values()), len(RATES))
        self._success = dict.fromkeys(RATES.values(), 0.0)
        self._tried_in = dict.fromkeys(RATES.values(), -_MAX_SKIPPED)
        self._attempts: Counter[Rate] = Counter()
        self._acked: Counter[Rate] = Counter()
        self._frames = self._updates = 0
        self._update_at = 0.0
        self._best = self._reliable = BASIC_RATE
        self._chain = self._stages(BASIC_RATE, BASIC_RATE)

    def retry_chain(self, now: float) -> Sequence[Rate]:
        if now >= self._update_at:
            self._update_at = now + _UPDATE_INTERVAL
            self._update()
        self._frames += 1
        turn, phase = divmod(self._frames, _LOOKAROUND)
        if phase != 1:
            return self._chain
        sample = self._samples[turn % len(self._samples)]
        stale = self._updates - self._tried_in[sample] >= _MAX_SKIPPED
        if stale or sample.mbps > self._best.mbps:
            return self._stages(sample, self._best)
        return self._stages(self._best, sample)

    def note(self, rate: Rate, acked: bool) -> None:
        self._attempts[rate] += 1
        self._acked[rate] += acked

    def _update(self) -> None:
        success = self._success
        self._updates += 1
        for rate, attempts in self._attempts.items():
            success[rate] += _EWMA_GAIN * (self._acked[rate] / attempts - success[rate])
            self._tried_in[rate] = self._updates
        self._attempts.clear()
        self._acked.clear()
        ranked = sorted(success, key=lambda rate: -success[rate] / _FRAME_TIME[rate])
        self._best, self._reliable = ranked[0], max(success, key=success.__getitem__)
        self._chain = self._stages(*ranked[:2])

    def _stages(self, first: Rate, second: Rate) -> Sequence[Rate]:
        chain = []
        for rate in (first, second, self._reliable, BASIC_RATE):
            uncertain = _UNCERTAIN[0] <= self._success[rate] <= _UNCERTAIN[1]
            chain += [rate] * (_ATTEMPTS[rate] if uncertain else min(_ATTEMPTS[rate], 2))
        return chain
