"""Fades that last: for each pair of nodes, a gain that wanders as a Gauss-Markov process."""

import math
import random

from dsdvd.sim.world.wifi.phy import from_db

_STEPS = 1 << 17
_STEPS_PER_MEMORY = 100


class Fades:
    """All pairs read one long series, each from a place of its own. That is quick, and gives
    every algorithm the same fades whatever it sends.
    """

    def __init__(self, nodes: int, deviation: float, memory: float, rng: random.Random) -> None:
        self._rate = _STEPS_PER_MEMORY / memory
        kept = math.exp(-1 / _STEPS_PER_MEMORY)
        fresh = deviation * math.sqrt(1 - kept * kept)
        decibels = rng.gauss(0, deviation)
        self._gains: list[float] = []
        for _ in range(_STEPS):
            decibels = kept * decibels + rng.gauss(0, fresh)
            self._gains.append(from_db(decibels))
        pairs = [(a, b) for a in range(nodes) for b in range(a)]
        rng.shuffle(pairs)
        self._places = [[0] * nodes for _ in range(nodes)]
        for number, (a, b) in enumerate(pairs):
            self._places[a][b] = self._places[b][a] = number * _STEPS // len(pairs)

    def apply(self, sender: int, powers: dict[int, float], now: float) -> dict[int, float]:
        """The mean power at each receiver, as it is faded now."""
        gains, places, step = self._gains, self._places[sender], int(now * self._rate)
        return {to: mean * gains[(places[to] + step) % _STEPS] for to, mean in powers.items()}
