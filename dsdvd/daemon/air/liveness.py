"""The link layer's side of judging links: senders' MAC addresses, probes, and users' traffic.

The daemon sends every probe itself, so that each is paid for from the airtime budget.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress

from dsdvd.linux.frames import ProbeTap, SenderTap, TrafficTap
from dsdvd.linux.neighbors import NeighborTable
from dsdvd.node.node import Node
from dsdvd.node.outputs import LinkProbe
from dsdvd.protocol.addresses import Address, family_of
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import NextHop
from dsdvd.wire import survey

_SAMPLE_GAP = 0.1  # While traffic flows, a timer looks at it instead of each frame waking us.


class Liveness:
    """For one family on one interface. `turn` is called after each piece of news."""

    def __init__(
        self,
        hop: NextHop,
        index: int,
        node: Node,
        budget: Budget,
        table: NeighborTable,
        turn: Callable[[], None],
    ) -> None:
        """`hop` is our own end. Raises OSError."""
        self._name, self._index = hop.interface, index
        self._node, self._budget, self._table, self._turn = node, budget, table, turn
        self._loop = asyncio.get_running_loop()
        self._listening: set[bytes] = set()
        self._sampler: asyncio.TimerHandle | None = None
        self._sampling = False
        family, udp_port = family_of(hop.address), node.codec.port
        with ExitStack() as stack:
            self.probes = ProbeTap(self._name, hop.address, udp_port)
            stack.enter_context(self.probes.socket)
            self._senders = SenderTap(self._name, family, udp_port)
            stack.enter_context(self._senders.socket)
            self._traffic = TrafficTap(self._name, family, (udp_port, survey.PORT))
            stack.enter_context(self._traffic.socket)
            self._close_sockets = stack.pop_all().close

    def close(self) -> None:
        self.sample_traffic(False)
        self._loop.remove_reader(self.probes.socket)
        # Closing a packet socket waits for the kernel, for 10 ms or more.
        threading.Thread(target=self._close_sockets, daemon=True).start()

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

    def set_entry(self, address: Address, mac: bytes | None) -> None:
        if mac:
            self._table.confirm(self._index, address, mac)
        else:
            self._table.forget(self._index, address)

    def probe(self, probe: LinkProbe) -> None:
        with suppress(OSError):  # As good as lost.
            question = self.probes.question(probe.hop.address, probe.padding)
            self._node.probe_sent(probe.hop, time.monotonic())
            self.probes.send(question, probe.mac)

    def listen(self) -> None:
        """Lets through the frames that the node wants to hear of."""
        if (macs := self._node.listens_for(self._name)) != self._listening:
            self._listening = macs
            self.probes.watch(macs)

    def read_answers(self) -> set[bytes]:
        """Returns the MAC addresses that have sent datagrams from our own IP address."""
        frames, now = self.probes.read(), time.monotonic()
        for frame in frames:
            if frame.answer_of:
                hop = NextHop(self._name, frame.answer_of)
                self._node.probe_answered(hop, frame.arrived_at, now, frame.mac)
        self._node.frames_heard(self._name, {frame.mac for frame in frames}, now)
        return {frame.mac for frame in frames if frame.from_our_address}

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
        self._node.traffic_sent(self._name, macs, now)
        self._turn()
