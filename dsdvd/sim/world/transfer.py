"""A bulk transfer that behaves as TCP does: CUBIC, selective and delayed ACKs, and timeouts.

There is no handshake, pacing or tail loss probe. Windows are counted in segments.
"""

import math
from functools import partial

from dsdvd.sim.world.network import Network
from dsdvd.sim.world.scenario import Transfer, node_address
from dsdvd.sim.world.traffic import DataPacket

SEGMENT_SIZE = 1500
HEADER_SIZE = 52  # IP, and TCP with timestamps: all there is to an ACK.
MAX_WINDOW = 256
_INITIAL_WINDOW = 10
_MIN_WINDOW = 2
_CUBIC_BETA, _CUBIC_C = 0.7, 0.4
_RENO_GAIN = 3 * (1 - _CUBIC_BETA) / (1 + _CUBIC_BETA)
_MAX_GROWTH = 0.5  # Segments for each one acknowledged.
_INITIAL_RTO, _MIN_RTO, _MAX_RTO = 1.0, 0.2, 120.0
_RTT_GAIN, _DEVIATION_GAIN = 1 / 8, 1 / 4
_REORDER_WINDOW = 1 / 4  # Of the round trip.
_ACK_DELAY = 0.04


class Connection:
    """Both ends of one transfer."""

    def __init__(self, network: Network, transfer: Transfer) -> None:
        self.network = network
        self.clock = network.clock
        self.transfer = transfer
        self.received = 0  # Segments that arrived in order before the transfer's end.
        self.round_trips: list[float] = []
        self._early: set[int] = set()
        self._unacknowledged = 0
        self._next = 0
        self._acknowledged = 0
        self._in_flight: dict[int, float] = {}  # When each was sent, oldest first.
        self._lost: set[int] = set()
        self._window: float = _INITIAL_WINDOW
        self._threshold = math.inf
        self._peak = 0.0
        self._reduced_at = -math.inf
        self._rtt = self._deviation = 0.0
        self._rto = _INITIAL_RTO
        self._timeout_at = self._timer_at = math.inf
        self.clock.at(transfer.start, self._restart_timer)
        self.clock.at(transfer.start, self._fill_window)

    @property
    def throughput(self) -> float:
        """Bits of payload a second, so far."""
        elapsed = min(self.clock.now, self.transfer.stop) - self.transfer.start
        return 8 * (SEGMENT_SIZE - HEADER_SIZE) * self.received / elapsed if elapsed > 0 else 0.0

    def _fill_window(self) -> None:
        now, (source, target) = self.clock.now, self.transfer.ends
        while now < self.transfer.stop and len(self._in_flight) < int(self._window):
            if self._lost:
                self._lost.remove(number := min(self._lost))
            elif self._next - self._acknowledged < MAX_WINDOW:
                number, self._next = self._next, self._next + 1
            else:
                return
            self._in_flight[number] = now
            arrived = partial(self._segment_arrived, number, now)
            self.network.originate(source, DataPacket(node_address(target), SEGMENT_SIZE, arrived))

    def _segment_arrived(self, number: int, sent_at: float, now: float) -> None:
        if now > self.transfer.stop:
            return
        in_order = number == self.received and not self._early
        if number >= self.received:
            self._early.add(number)
        while self.received in self._early:
            self._early.remove(self.received)
            self.received += 1
        self._unacknowledged += 1
        if in_order and self._unacknowledged == 1:
            self.clock.after(_ACK_DELAY, self._acknowledge, self.received, sent_at)
        else:
            self._acknowledge(self.received, sent_at)

    def _acknowledge(self, received: int, echo: float) -> None:
        if self._unacknowledged and received == self.received:
            self._unacknowledged = 0
            source, target = self.transfer.ends
            arrived = partial(self._ack_arrived, received, frozenset(self._early), echo)
            self.network.originate(target, DataPacket(node_address(source), HEADER_SIZE, arrived))

    def _ack_arrived(self, received: int, early: frozenset[int], echo: float, now: float) -> None:
        self._measure(now - echo)
        covered = early.union(range(self._acknowledged, received))
        self._acknowledged = max(self._acknowledged, received)
        self._lost -= covered
        if done := covered & self._in_flight.keys():
            for number in done:
                del self._in_flight[number]
                self._grow(now)
            self._restart_timer()
        overtaken = echo - _REORDER_WINDOW * self._rtt
        for number, sent_at in list(self._in_flight.items()):
            if sent_at >= overtaken:
                break
            del self._in_flight[number]
            self._lost.add(number)
            if sent_at > self._reduced_at:  # Once for each window of losses.
                self._reduce(now)
        self._fill_window()

    def _measure(self, sample: float) -> None:
        if not self.round_trips:
            self._rtt, self._deviation = sample, sample / 2
        self.round_trips.append(sample)
        self._deviation += _DEVIATION_GAIN * (abs(sample - self._rtt) - self._deviation)
        self._rtt += _RTT_GAIN * (sample - self._rtt)
        self._rto = self._rtt + max(4 * self._deviation, _MIN_RTO)

    def _grow(self, now: float) -> None:
        growth = 1.0
        if self._window >= self._threshold:
            plateau_at = self._reduced_at + math.cbrt(self._peak * (1 - _CUBIC_BETA) / _CUBIC_C)
            target = self._peak + _CUBIC_C * (now - plateau_at) ** 3
            growth = min(max(target - self._window, _RENO_GAIN) / self._window, _MAX_GROWTH)
        self._window = min(self._window + growth, MAX_WINDOW)

    def _reduce(self, now: float) -> None:
        self._peak, self._reduced_at = self._window, now
        self._window = self._threshold = max(self._window * _CUBIC_BETA, _MIN_WINDOW)

    def _restart_timer(self) -> None:
        self._timeout_at = self.clock.now + self._rto
        self._arm()

    def _arm(self) -> None:
        if self._timeout_at < min(self._timer_at, self.transfer.stop):
            self._timer_at = self._timeout_at
            self.clock.at(self._timer_at, self._wake)

    def _wake(self) -> None:
        now = self.clock.now
        if now != self._timer_at:
            return
        self._timer_at = math.inf
        if now < self._timeout_at:
            self._arm()
            return
        if self._window > 1:
            self._reduce(now)
        self._window = 1
        self._lost.update(self._in_flight)
        self._in_flight.clear()
        self._rto = min(2 * self._rto, _MAX_RTO)
        self._restart_timer()
        self._fill_window()
