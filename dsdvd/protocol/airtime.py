"""The one limit on the airtime that a node's control traffic takes on an interface.

Everything that the daemon sends, or makes the kernel send, is charged here. Whatever the trouble,
it can take no more than `share` of the time, plus a burst of `WINDOW` seconds' worth, plus the one
datagram that was let through last. Less pressing traffic stops sooner, which leaves a reserve.
What relays repeat on our behalf counts against the same share, with one more burst, and holds back
only spare traffic. The classic profile is charged, but never held back.
"""

import math
from collections import Counter
from enum import IntEnum

from dsdvd.protocol.load import LOADED, ChannelLoad
from dsdvd.protocol.pacing import NEVER, Average

BROADCAST_BITRATE = 1_000_000  # 802.11b and g. Unicast may go faster, but can fall as low.
MAX_TRIES = 7  # Of a unicast frame that is not acknowledged.
HEADERS = {4: 28, 6: 48}  # Of IP and UDP, by family.
USUAL_MTU = 1500
LARGEST_PACKET = 1280  # Of ours. It passes any link that can carry IPv6, whatever each end's MTU.
PROBE_SIZE = {4: 28, 6: 72}  # An ARP packet, or a neighbour solicitation.

NEIGHBORHOOD_SHARE = 0.3  # Divided among a node and its neighbours,
MAX_SHARE = 0.05  # but within these limits.
MIN_SHARE = 0.0025
WINDOW = 10.0

_FRAME_BYTES = 60  # The preamble's time, the MAC and LLC headers and the checksum.
_ACK_BYTES = 38


class Priority(IntEnum):
    VITAL = 0  # Hellos, and finding out whether a link in doubt is dead.
    NEWS = 1  # Updates, requests and authentication.
    REPAIR = 2  # What a neighbour has missed.
    WATCH = 3  # Routine probes of links that carry traffic.
    SPARE = 4  # Whatever can wait, such as seeking hosts that run no daemon.


_ALLOWANCE = tuple(WINDOW * part for part in (1.0, 0.85, 0.7, 0.5, 0.4))


def is_load(frames: int, size: int, seconds: float) -> bool:
    """Whether so much of users' traffic in that time keeps a channel busy."""
    return 8 * (size + frames * _FRAME_BYTES) > LOADED * seconds


class Budget:
    """A token bucket of estimated airtime, which both address families share."""

    def __init__(self, bitrate: float = BROADCAST_BITRATE) -> None:
        self.bitrate = bitrate
        self.load = ChannelLoad()
        self.spent: Counter[Priority] = Counter()  # In microseconds.
        self.exhausted_at = -NEVER  # When routing messages last had to wait.
        self._neighbors: dict[int, int] = {}
        self._refilled_at = -NEVER
        self._repaid_at = -NEVER  # The same, with relays' airtime.
        self._recent = Average(2 * WINDOW)

    def share(self, now: float) -> float:
        share = min(MAX_SHARE, NEIGHBORHOOD_SHARE / (1 + max(self._neighbors.values(), default=0)))
        return max(MIN_SHARE, share / 2 if self.load.is_busy(now) else share)

    def used(self, now: float) -> float:
        """The share of the time that was spent lately."""
        return self._recent.read(now)

    def ready_at(self, priority: Priority) -> float:
        own = self._refilled_at - _ALLOWANCE[priority]
        return max(own, self._repaid_at - WINDOW) if priority is Priority.SPARE else own

    def allows(self, priority: Priority, now: float) -> bool:
        return now >= self.ready_at(priority)

    def affordable_bytes(self, priority: Priority, now: float) -> float:
        left = _ALLOWANCE[priority] - max(0.0, self._refilled_at - now)
        return left * self.share(now) * self.bitrate / 8

    def airtime(self, size: int, tries: float = 0) -> float:
        """Of `size` bytes of IP packets. `tries` is 0 for a broadcast."""
        frames = math.ceil(size / LARGEST_PACKET)
        sent = max(tries, 1) * (size + frames * _FRAME_BYTES) + bool(tries) * frames * _ACK_BYTES
        return 8 * sent / self.bitrate

    def charge(self, priority: Priority, size: int, now: float, tries: float = 0) -> None:
        self._debit(priority, self.airtime(size, tries), now)

    def charge_extra(self, priority: Priority, size: int, now: float) -> None:
        """For bytes that ride a broadcast which has been charged."""
        self._debit(priority, 8 * size / self.bitrate, now)

    def charge_relays(self, size: int, now: float, relays: int) -> None:
        """For a spare datagram that others forward unasked."""
        self._count(Priority.SPARE, relays * self.airtime(size, 1), now)

    def _debit(self, priority: Priority, airtime: float, now: float) -> None:
        self._refilled_at = max(self._refilled_at, now) + airtime / self.share(now)
        self._count(priority, airtime, now)
        if not self.allows(Priority.REPAIR, now):
            self.exhausted_at = now

    def _count(self, priority: Priority, airtime: float, now: float) -> None:
        self._repaid_at = max(self._repaid_at, now) + airtime / self.share(now)
        self.spent[priority] += round(airtime * 1e6)
        self._recent.add(airtime, now)

    def spend(self, priority: Priority, size: int, now: float, tries: float = 0) -> bool:
        """Whether this may be sent, in which case it has been charged."""
        if allowed := self.allows(priority, now):
            self.charge(priority, size, now, tries)
        return allowed

    def forgive(self, now: float) -> None:
        """For a profile that does not keep to the budget, lest its debt shut out all else."""
        self._repaid_at -= max(0.0, self._refilled_at - now)
        self._refilled_at = min(self._refilled_at, now)

    def set_neighbors(self, family: int, count: int) -> None:
        self._neighbors[family] = count

    def note_data(self, frames: int, size: int, now: float) -> None:
        """This node has sent or relayed users' traffic. That is not charged, but it is load."""
        self.load.note_data(size + frames * _FRAME_BYTES, now)
