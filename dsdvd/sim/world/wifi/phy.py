"""802.11g's physical layer: how long a frame takes, how strong it arrives, whether it decodes.

Powers are in milliwatts, and sizes in bytes of the whole MAC frame. The figures are those of the
lab's channel, which is ns-3's.
"""

import bisect
import math
import random
from functools import cache


def from_db(decibels: float) -> float:
    return math.pow(10, decibels / 10)


def to_db(ratio: float) -> float:
    return 10 * math.log10(ratio)


SLOT = 20e-6
SIFS = 10e-6
DIFS = SIFS + 2 * SLOT
DETECTION_TIME = 4e-6  # A signal younger than this has not been noticed yet.
MAC_OVERHEAD = 24 + 8 + 4  # MAC header, LLC and checksum.
ACK_SIZE = 14

NOISE = from_db(-94)
SENSITIVITY = from_db(-101)  # Anything weaker does not even interfere.
PREAMBLE_POWER = from_db(-92)  # A receiver locks on to a frame this strong,
PREAMBLE_SINR = from_db(2)  # if it also stands out by this much.
CARRIER_SENSE = from_db(-82)  # Makes the channel busy even when its preamble was missed.
_POWER_AT_1M = from_db(16.02 - 40)
_PATH_LOSS_EXPONENT = 3

_LONG_FRAME, _SHORT_FRAME = 1536, 64
_DSSS_PREAMBLE = 192e-6
_OFDM_PREAMBLE = 26e-6  # With the signal extension.
_OFDM_SYMBOL = 4e-6
_OFDM_EXTRA_BITS = 22
FADING_BITS = 16


class Rate:
    """`short_snr` and `long_snr` are the dB at which half of short and of long frames decode."""

    def __init__(self, mbps: float, short_snr: float, long_snr: float, *, ofdm: bool) -> None:
        self.mbps = mbps
        self.ofdm = ofdm
        self.threshold = from_db(long_snr)
        self._steepness = to_db(_LONG_FRAME / _SHORT_FRAME) / (long_snr - short_snr)

    def duration(self, size: int) -> float:
        if not self.ofdm:
            return _DSSS_PREAMBLE + math.ceil(8 * size / self.mbps) * 1e-6
        symbols = math.ceil((8 * size + _OFDM_EXTRA_BITS) / (4 * self.mbps))
        return _OFDM_PREAMBLE + symbols * _OFDM_SYMBOL

    def success(self, size: float, sinr: float) -> float:
        """Bit errors are independent, and a power of the SINR fitted through the two points."""
        return math.pow(0.5, size / _LONG_FRAME * (self.threshold / sinr) ** self._steepness)


RATES = {
    rate.mbps: rate
    for rate in (
        Rate(1, -5.7, -3.8, ofdm=False),
        Rate(2, -1.4, 0.75, ofdm=False),
        Rate(5.5, 1.4, 3.35, ofdm=False),
        Rate(6, -0.95, 0.35, ofdm=True),
        Rate(9, 0.55, 2.3, ofdm=True),
        Rate(11, 4.4, 6.35, ofdm=False),
        Rate(12, 2.1, 3.35, ofdm=True),
        Rate(18, 4.6, 5.85, ofdm=True),
        Rate(24, 7.45, 8.95, ofdm=True),
        Rate(36, 10.65, 12.05, ofdm=True),
        Rate(48, 14.55, 16.25, ofdm=True),
        Rate(54, 15.95, 17.6, ofdm=True),
    )
}
BASIC_RATE = RATES[1]
# An ACK goes at the fastest mandatory rate of the frame's own kind that is no faster than it.
ACK_RATES = {
    rate: RATES[max(m for m in (6, 12, 24) if m <= rate.mbps)] if rate.ofdm else rate
    for rate in RATES.values()
}


def mean_power(distance: float) -> float:
    return _POWER_AT_1M / max(distance, 1.0) ** _PATH_LOSS_EXPONENT


def distance_at(power: float) -> float:
    return math.pow(_POWER_AT_1M / power, 1 / _PATH_LOSS_EXPONENT)


@cache
def fading_gains(m: float) -> list[float]:
    """Equally likely power gains under Nakagami fading, in order; `m` is 0 for no fading.

    Picking one is many times faster than drawing from the gamma distribution for each receiver.
    """
    rng = random.Random(0)
    return sorted(rng.gammavariate(m, 1 / m) if m else 1.0 for _ in range(1 << FADING_BITS))


def preamble_loss(power: float, m: float) -> float:
    """The share of frames that fade too far to be noticed: at 1 Mbit/s, nearly all of the loss."""
    gains = fading_gains(m)
    return bisect.bisect_left(gains, PREAMBLE_POWER / power) / len(gains)


def power_for_loss(loss: float, m: float) -> float:
    """The inverse of `preamble_loss`, for a loss below 1."""
    gains = fading_gains(m)
    return PREAMBLE_POWER / gains[int(loss * len(gains))]
