"""How lossy a link is, and what that makes it cost.

A quality is the share of broadcasts that arrive. 802.11 retries unicast frames, so data loses far
less: about the fourth power of the broadcast loss.
"""

import math
from dataclasses import dataclass

from dsdvd.protocol.messages import HOP_COST

COUNTER_MASK = 0xFFFF
CLEAN = 0.9  # Above this, retries hide the loss and estimates are mostly noise.
_WINDOW = 128
_TRIES = 4
_LOSS_PRICE = 100  # Hops worth travelling to save all of a link's packets: one hop per 1%.
_MAX_HOPS_PER_LINK = 255
_IMPLAUSIBLE = 1e-3


@dataclass(slots=True)
class History:
    """Which of a neighbour's latest broadcasts arrived; bit 0 is the one numbered `counter`."""

    counter: int | None = None
    bits: int = 0
    samples: int = 0
    quality: float = 1.0

    def note(self, counter: int, counted: bool) -> None:
        """Uncounted datagrams say how many broadcasts there were, so they reveal misses too."""
        if self.counter is None:
            self.counter = counter
            self.bits = self.samples = int(counted)
            return
        ahead = (counter - self.counter) & COUNTER_MASK
        if ahead == 0 or ahead > COUNTER_MASK // 2:
            behind = -ahead & COUNTER_MASK
            if not counted or behind >= self.samples:
                return
            self.bits |= 1 << behind
        else:
            self.counter = counter
            missed = ahead - counted
            if missed > 1 and self._likely_loss() ** missed < _IMPLAUSIBLE:
                ahead = 1 + counted  # That was an outage, which says little about the link now.
            self.bits = (self.bits << min(ahead, _WINDOW) | counted) & ((1 << _WINDOW) - 1)
            self.samples = min(self.samples + ahead, _WINDOW)
        self.quality = self.bits.bit_count() / self.samples
        if self.quality < 1:
            run = (~self.bits & (self.bits + 1)).bit_length() - 1
            if self.quality**run < _IMPLAUSIBLE / 10:  # The link has recovered.
                self.bits, self.samples, self.quality = (1 << run) - 1, run, 1.0

    def _likely_loss(self) -> float:
        return (self.samples - self.bits.bit_count() + 1) / (self.samples + 2)


def unicast_delivery(quality: float) -> float:
    return 1 - (1 - max(quality, 0.01)) ** _TRIES


def link_cost(base: int, tx: float, rx: float) -> int:
    """A price on the airtime that retries take, and one on the packets that never arrive."""
    if tx >= CLEAN and rx >= CLEAN:
        return base
    airtime = base / max(tx * rx, 0.001) ** 0.5
    lost = -math.log(unicast_delivery(tx)) * _LOSS_PRICE * HOP_COST
    return max(base, min(round(airtime + lost), _MAX_HOPS_PER_LINK * HOP_COST))


def probes_needed(tx: float, rx: float) -> float:
    """How many probes in a row a live link loses only once in 100,000 tries."""
    failure = 1 - unicast_delivery(tx) * unicast_delivery(rx)
    return math.log(1e-5) / math.log(failure) if failure > 0 else 1
