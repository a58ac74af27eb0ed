"""The link layer's side of judging links: who has which MAC address, who is sent traffic, probes.

The daemon sends every probe itself, so that each is paid for from the airtime budget. It also
keeps the kernel's entries for neighbours fresh, so that the kernel has no cause to send any.

On a congested link the answer to a probe can sit in a queue, while other frames from the same
neighbour keep arriving. So once a probe is overdue, we listen for any frame at all.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from math import inf

from dsdvd.linux.frames import ProbeTap, SenderTap, TrafficTap
from dsdvd.linux.neighbors import NeighborTable
from dsdvd.protocol.addresses import Address, family_of
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.router import Router
from dsdvd.wire import survey

_MAX_STATIONS = 512
_SAMPLE_GAP = 0.1  # While traffic flows, a timer looks at it instead of each frame waking us.
_PATIENCE = 0.08  # Before listening, and between one frame and listening for the next.
_GIVE_UP = 3.0
_FRESH_FOR = 10.0  # The kernel starts to doubt an entry after 15 s at the earliest,
_KEEP_EVERY = 40.0  # and may drop one that is unused after 60 s.
_CLOSE_AFTER = 0.05  # Closing a packet socket waits for the kernel; routes are repaired first.


@dataclass(slots=True)
class _Station:
    mac: bytes
    confirmed_at: float = -inf
    probed_at: float = -inf


class Liveness:
    """For one family on one interface. `turn` is called after each piece of news."""

    def __init__(
        self,
        hop: NextHop,
        index: int,
        udp_port: int,
        router: Router,
        budget: Budget,
        table: NeighborTable,
        turn: Callable[[], None],
    ) -> None:
        """`hop` is our own end. Raises OSError."""
        self._name, self._index = hop.interface, index
        self._router, self._budget, self._table, self._turn = router, budget, table, turn
        self._loop = asyncio.get_running_loop()
        self._stations: dict[Address, _Station] = {}
        self._waiting: dict[Address, asyncio.TimerHandle] = {}  # For an answer.
        self._listening: set[bytes] = set()
        self._sampler: asyncio.TimerHandle | None = None
        self._sampling = False
        self._keep_at = 0.0
        family = family_of(hop.address)
        with ExitStack() as stack:
            self.probes = ProbeTap(self._name, hop.address, udp_port)
            stack.enter_context(self.probes.socket)
            self._senders = SenderTap(self._name, family, udp_port)
            stack.enter_context(self._senders.socket)
            self._traffic = TrafficTap(self._name, family, (udp_port, survey.PORT))
            stack.enter_context(self._traffic.socket)
            self._close_sockets = stack.pop_all().close

    @property
    def awaits_answer(self) -> bool:
        return bool(self._waiting)

    def close(self) -> None:
        self.sample_traffic(False)
        for timer in self._waiting.values():
            timer.cancel()
        self._loop.remove_reader(self.probes.socket)
        self._loop.call_later(_CLOSE_AFTER, self._close_sockets)

    def sample_traffic(self, wanted: bool) -> None:
        if wanted and not self._sampling:
            self._loop.add_reader(self._traffic.socket, self._on_first_frame)
        elif not wanted:
            self._loop.remove_reader(self._traffic.socket)
            if self._sampler:
                self._sampler.cancel()
        self._sampling = wanted

    def sender_of(self, datagram: bytes) -> bytes | None:
        return self._senders.sender_of(datagram)

    def mac_of(self, address: Address) -> bytes | None:
        station = self._stations.get(address)
        return station.mac if station else None

    def learn(self, address: Address, mac: bytes | None) -> None:
        station = self._stations.get(address)
        if mac is None or len(mac) != 6 or (station and station.mac == mac):
            return
        self._stations[address] = _Station(mac)
        if len(self._stations) > _MAX_STATIONS:
            idle = (a for a in self._stations if not self._router.is_up(NextHop(self._name, a)))
            del self._stations[next(idle, address)]

    def confirm(self, address: Address, now: float) -> None:
        """Spares the air the kernel's asking for what we know."""
        station = self._stations.get(address)
        if station and now >= station.confirmed_at + _FRESH_FOR:
            station.confirmed_at = now
            self._table.confirm(self._index, address, station.mac)

    def keep_entries(self, now: float) -> None:
        """Asking is by broadcast, which on a poor link would lose a flow's first packets."""
        if now >= self._keep_at:
            self._keep_at = now + _KEEP_EVERY
            for address in self._stations:
                if self._router.is_up(NextHop(self._name, address)):
                    self.confirm(address, now)

    def probe(self, address: Address, now: float) -> None:
        station = self._stations.get(address)
        with suppress(OSError):  # As good as lost.
            self.probes.probe(address, station.mac if station else b"\xff" * 6)
        if station:
            station.probed_at = now
            if address not in self._waiting:
                self._wait(address)

    def read_answers(self) -> set[bytes]:
        """Returns the MAC addresses that have sent datagrams from our own IP address."""
        frames, now = self.probes.read(), time.monotonic()
        for frame in frames:
            if frame.answer_of:
                self._stop_waiting(frame.answer_of)
                self._router.probe_answered(NextHop(self._name, frame.answer_of), now)
        if heard := self._listening.intersection(frame.mac for frame in frames):
            for address in list(self._waiting):
                if (station := self._stations.get(address)) and station.mac in heard:
                    self._stop_waiting(address)
                    self._wait(address)
                    self._router.neighbor_seen(NextHop(self._name, address), now)
        return {frame.mac for frame in frames if frame.from_our_address}

    def _wait(self, address: Address) -> None:
        self._waiting[address] = self._loop.call_later(_PATIENCE, self._listen, address)

    def _listen(self, address: Address) -> None:
        station = self._stations.get(address)
        left = station.probed_at + _GIVE_UP - time.monotonic() if station else 0
        if not station or left <= 0:
            self._stop_waiting(address)
            return
        self._waiting[address] = self._loop.call_later(left, self._listen, address)
        self._listening.add(station.mac)
        self.probes.watch(self._listening)

    def _stop_waiting(self, address: Address) -> None:
        if timer := self._waiting.pop(address, None):
            timer.cancel()
        waited = {station.mac for a in self._waiting if (station := self._stations.get(a))}
        if not self._listening <= waited:
            self._listening &= waited
            self.probes.watch(self._listening)

    def _on_first_frame(self) -> None:
        self._loop.remove_reader(self._traffic.socket)
        self._sample()

    def _sample(self) -> None:
        macs, frames, size = self._traffic.read()
        if not frames:
            self._loop.add_reader(self._traffic.socket, self._on_first_frame)
            return
        self._sampler = self._loop.call_later(_SAMPLE_GAP, self._sample)
        now = time.monotonic()
        self._budget.note_data(frames, size, now)
        for address, station in self._stations.items():
            if station.mac in macs:
                self.confirm(address, now)
                self._router.link_used(NextHop(self._name, address), now)
        self._turn()
