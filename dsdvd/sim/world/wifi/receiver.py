"""What one antenna hears: which frame it locks on to, and what interferes with that frame."""

import itertools
from dataclasses import dataclass
from typing import TypeAlias

from dsdvd.sim.world.wifi.phy import DETECTION_TIME, NOISE, PREAMBLE_POWER, PREAMBLE_SINR, Rate

Signal: TypeAlias = tuple[float, float, float]  # Start, end and power.


@dataclass(slots=True)
class Reception:
    start: float
    end: float
    power: float
    interference: list[Signal]
    aborted: bool = False

    def success(self, rate: Rate, size: int) -> float:
        """Each stretch between changes of the interference must decode."""
        start, end = self.start, self.end
        if self.aborted:
            return 0.0
        if not self.interference:
            return rate.success(size, self.power / NOISE)
        edges = {time for signal in self.interference for time in signal[:2] if start < time < end}
        chance = 1.0
        for since, until in itertools.pairwise([start, *sorted(edges), end]):
            noise = NOISE + sum(p for on, off, p in self.interference if on <= since < off)
            chance *= rate.success(size * (until - since) / (end - start), self.power / noise)
        return chance


class Receiver:
    """Once locked, it stays with that frame however strong a later one is."""

    __slots__ = ("_locked", "_quiet_at", "_sending_until", "_signals")

    def __init__(self) -> None:
        self._signals: list[Signal] = []
        self._quiet_at = 0.0
        self._locked: Reception | None = None
        self._sending_until = 0.0

    def mute(self, now: float, until: float) -> None:
        """A radio is deaf while it sends."""
        self._sending_until = until
        if self._locked and self._locked.end > now:
            self._locked.aborted = True
        self._locked = None

    def hear(self, now: float, end: float, power: float) -> Reception | None:
        """Returns the reception if it locks on to this signal."""
        signal = (now, end, power)
        others = [s for s in self._signals if s[1] > now] if now < self._quiet_at else []
        self._signals = [*others, signal]
        if end > self._quiet_at:
            self._quiet_at = end
        noise = NOISE
        if others:
            noise += sum([s[2] for s in others])
            if (locked := self._locked) and locked.end > now:
                locked.interference.append(signal)
                rest = noise + power - locked.power
                if now - locked.start >= DETECTION_TIME or locked.power >= PREAMBLE_SINR * rest:
                    return None
                locked.aborted = True  # Two preambles at once: only a clear winner is noticed.
                self._locked = None
        if power < PREAMBLE_POWER or power < PREAMBLE_SINR * noise or now < self._sending_until:
            return None
        self._locked = Reception(now, end, power, others)
        return self._locked
