"""How lossy a link is, and what that makes it cost.

A quality is the share of broadcasts that arrive. 802.11 retries unicast frames, so data loses far
less: about the fourth power of the broadcast loss. What it loses instead is speed.
"""

import math
from dataclasses import dataclass
from enum import Enum

from dsdvd.protocol.messages import HOP_COST

COUNTER_MASK = 0xFFFF
PROVEN = 16  # Samples, before which a link is priced as if it might be poor.

_WINDOW = 128
_RECENT, _LESS_RECENT = 8, 20
_FEWEST_MISSES = 3
_BACK_AFTER = 6  # In a row, after which a link that had worsened is taken to be as it was,
_TROUBLE_TIME = 150.0  # unless that is longer ago than this.
_IMPLAUSIBLE = 1e-3
_COLLISIONS = 0.01  # Even a perfect link loses about this much.
_GOOD = 0.7  # Above this, a long run of misses is an outage rather than the link's nature.
_FORGIVEN_AFTER = 200.0  # Without a miss, provided that there were enough samples to show one.
_BUSY_WEIGHT = 4  # On a busy channel, one sample in this many counts.

_TRIES = 4
_SLOWDOWN = 30  # A link that loses 7% of its broadcasts is three times slower than a clean one,
_MAX_SLOWDOWN = 8  # and at a quarter it has fallen to the lowest bitrate.
_LOSS_PRICE = 800  # Hops worth travelling to save all of a link's packets.
_MAX_HOPS_PER_LINK = 2000


Change = Enum("Change", ["WORSE", "RESTORED"])


@dataclass(slots=True)
class History:
    """Which of a neighbour's latest broadcasts arrived; bit 0 is the latest."""

    counter: int | None = None
    bits: int = 0
    samples: int = 0
    quality: float = 1.0
    missed_at: float = 0.0
    former: tuple[int, int, float] | None = None  # Bits, samples, and until when they count.

    @property
    def streak(self) -> int:
        """How many of the latest have arrived in a row."""
        return (~self.bits & (self.bits + 1)).bit_length() - 1

    def note(self, counter: int, counted: bool, now: float, *, busy: bool = False) -> Change | None:
        """Uncounted datagrams say how many broadcasts there were, so they reveal misses too."""
        if self.counter is None:
            self.counter = counter
            self.bits = self.samples = int(counted)
            return None
        ahead = (counter - self.counter) & COUNTER_MASK
        if ahead == 0 or ahead > COUNTER_MASK // 2:
            behind = -ahead & COUNTER_MASK
            if counted and behind < self.samples and not busy:  # It was only overtaken.
                self.bits |= 1 << behind
                self._keep(self.samples)
            return None
        self.counter = counter
        if busy and self.samples >= PROVEN:
            ahead = counter // _BUSY_WEIGHT - (counter - ahead) // _BUSY_WEIGHT
            counted = counted and counter % _BUSY_WEIGHT == 0
            self._append(ahead - counted, counted, now)
            return None
        return self._judge(ahead - counted, counted, now)

    def _append(self, missed: int, heard: bool, now: float) -> None:
        self.bits = self.bits << min(missed + heard, _WINDOW) | heard
        self._keep(min(self.samples + missed + heard, _WINDOW))
        if missed:
            self.missed_at = now

    def _judge(self, missed: int, heard: bool, now: float) -> Change | None:
        usual = (self.samples - self.bits.bit_count() + 1) / (self.samples + 2)
        if self.samples >= _RECENT and self.quality >= _GOOD and usual**missed < _IMPLAUSIBLE:
            self._set_aside(0, now)
            self._append(0, heard, now)
            return Change.WORSE
        self._append(missed, heard, now)
        if missed:
            recent = next(filter(self._has_worsened, (_RECENT, _LESS_RECENT)), None)
            if recent is not None:
                self._set_aside(recent, now)
            return Change.WORSE if recent else None
        streak = self.streak
        if self.former and streak >= _BACK_AFTER:
            (bits, samples, until), self.former = self.former, None
            if now < until:
                self.bits = bits << streak | self.bits & (1 << streak) - 1
                self._keep(min(samples + streak, _WINDOW))
                return Change.RESTORED
        forgiven = streak >= PROVEN and now - self.missed_at > _FORGIVEN_AFTER
        if self.quality < 1 and (forgiven or self.quality**streak < _IMPLAUSIBLE):
            self._keep(streak)
        return None

    def _has_worsened(self, recent: int) -> bool:
        older = self.samples - recent
        missed = recent - (self.bits & (1 << recent) - 1).bit_count()
        if older < recent or missed < _FEWEST_MISSES:
            return False
        usual = (older - (self.bits >> recent).bit_count() + 0.5) / (older + 1)
        return math.comb(recent, missed) * usual**missed < _IMPLAUSIBLE

    def _set_aside(self, recent: int, now: float) -> None:
        """Go by the latest samples alone. The trouble may pass, so a long record is kept."""
        if self.samples - recent >= _LESS_RECENT and not (self.former and now < self.former[2]):
            self.former = self.bits >> recent, self.samples - recent, now + _TROUBLE_TIME
        self._keep(recent)

    def _keep(self, samples: int) -> None:
        self.bits &= (1 << samples) - 1
        self.samples = samples
        self.quality = self.bits.bit_count() / samples if samples else 1.0


def doubt(samples: int) -> float:
    """The loss to assume of a link that is not proven. New links mostly appear at the edge of
    range; and a cost that starts high only falls, which never makes another route unsafe.
    """
    return 0.0 if samples >= PROVEN else 0.5 ** (1 + max(samples - 1, 0) / 3)


def unicast_delivery(quality: float) -> float:
    return 1 - (1 - max(quality, 0.01)) ** _TRIES


def link_cost(base: int, tx: float, rx: float, measured_tx: float) -> int:
    """The time that a data frame takes, in clean hops, and a price on those that never arrive."""
    loss = 1 - (tx + rx) / 2 - _COLLISIONS
    if loss <= 1e-9:
        return base
    airtime = base * min(1 + _SLOWDOWN * loss, _MAX_SLOWDOWN) / max(tx * rx, 0.001) ** 0.5
    lost = -math.log(unicast_delivery(measured_tx)) * _LOSS_PRICE * HOP_COST
    return max(base, min(round(airtime + lost), _MAX_HOPS_PER_LINK * HOP_COST))


def run_length(loss: float, chance: float) -> int:
    """How many losses in a row come by luck no more often than `chance`."""
    return math.ceil(math.log(chance) / math.log(min(max(loss, _COLLISIONS), 0.9)))
