"""The rate of each attempt at a unicast frame.

The stand-in for Minstrel builds Minstrel's retry chain, but from a noisy reading of the link's
mean signal: it has nothing to learn, and collisions do not mislead it.
"""

import random
from collections.abc import Sequence
from functools import cache

from dsdvd.sim.wifi import phy
from dsdvd.sim.wifi.phy import BASIC_RATE, RATES, Rate

CW_MIN, CW_MAX = 15, 1023
RETRY_LIMIT = 7
_REFERENCE_SIZE = 1200  # Minstrel ranks rates by a frame of this size.
_STAGE_TIME = 0.006  # It tries each rate of the chain for about this long,
_UNCERTAIN = (0.1, 0.95)  # but at most twice if the outcome is all but known.
_LOOKAROUND = 0.1
_MISJUDGEMENT = 2.0  # In dB. Fitted to the throughput of ns-3's Minstrel on one link.
_STEPS_PER_DB = 2
_QUANTILES = 64
_FASTEST = RATES[max(RATES)]
_NO_RATE_WORKS = (_FASTEST, _FASTEST, BASIC_RATE, BASIC_RATE, BASIC_RATE)  # As ns-3 then sends.
_ALL_RATES = tuple(RATES.values())


def retry_chain(power: float, fading: float, rng: random.Random) -> Sequence[Rate]:
    if power < phy.SENSITIVITY:
        return _NO_RATE_WORKS
    level = rng.gauss(phy.to_db(power), _MISJUDGEMENT if fading else 0.0)
    chain = _chain(round(level * _STEPS_PER_DB), fading)
    if rng.random() < _LOOKAROUND and (sample := rng.choice(_ALL_RATES)).mbps > chain[0].mbps:
        return (sample, *chain)
    return chain


@cache
def _chain(level: int, fading: float) -> Sequence[Rate]:
    """The best rate, the second best, the most reliable and the slowest."""
    gains, mean = phy.fading_gains(fading), phy.from_db(level / _STEPS_PER_DB)
    step = len(gains) // _QUANTILES
    heard = [mean * gain for gain in gains[step // 2 :: step] if mean * gain >= phy.PREAMBLE_POWER]
    acked = len(heard) / _QUANTILES
    success = {
        rate: acked * sum(rate.success(_REFERENCE_SIZE, p / phy.NOISE) for p in heard) / _QUANTILES
        for rate in _ALL_RATES
    }
    working = [rate for rate in _ALL_RATES if success[rate] >= _UNCERTAIN[0]]
    if not working:
        return _NO_RATE_WORKS if acked < _UNCERTAIN[0] else (BASIC_RATE,) * 4
    working.sort(key=lambda rate: success[rate] / rate.duration(_REFERENCE_SIZE), reverse=True)
    reliable = max(working, key=lambda rate: min(success[rate], _UNCERTAIN[1]))
    stages = (*working[:2], reliable, BASIC_RATE)
    return tuple(rate for rate in stages for _ in range(_attempts(rate, success[rate])))


def _attempts(rate: Rate, success: float) -> int:
    each = rate.duration(_REFERENCE_SIZE) + phy.SIFS + BASIC_RATE.duration(phy.ACK_SIZE)
    attempts, spent, window = 0, 0.0, CW_MIN
    while (spent := spent + each + window / 2 * phy.SLOT) <= _STAGE_TIME:
        attempts, window = attempts + 1, 2 * window + 1
    return max(1, attempts if _UNCERTAIN[0] <= success <= _UNCERTAIN[1] else min(attempts, 2))
