"""One address family on one mesh interface: its sockets, and sends that are worth retrying."""

import asyncio
import time
from collections import Counter, deque
from typing import NamedTuple

from dsdvd.daemon.air.liveness import Liveness
from dsdvd.daemon.logs import log
from dsdvd.linux.sockets import LinkSocket
from dsdvd.node.node import Node
from dsdvd.node.outputs import Datagram
from dsdvd.protocol.addresses import Address, family_of
from dsdvd.protocol.airtime import Budget

_BACKLOG = 512
_FIRST_RETRY = 0.01
# Older news is better left to the protocol, which repeats what matters.
_MAX_DELAY = 0.5
_ERROR_MEMORY = 60.0


class Binding(NamedTuple):
    """If any of this changes, the sockets are opened anew."""

    name: str
    interface: int
    address: Address
    everyone: Address


class Port:
    def __init__(
        self,
        binding: Binding,
        node: Node,
        link: LinkSocket,
        liveness: Liveness,
        budget: Budget,
        counters: list[Counter[str]],
    ) -> None:
        """`counters` are the interface's and the daemon's."""
        self.link, self.liveness, self.budget = link, liveness, budget
        self.binding = binding
        self.name, self.index, self.address, _ = binding
        self.family = family_of(self.address)
        self.mtu, self.mac = 0, b""
        self.fast_liveness = False
        self.error: str | None = None
        self._node, self._counters = node, counters
        self._backlog: deque[tuple[Datagram, float]] = deque(maxlen=_BACKLOG)
        self._retry: asyncio.TimerHandle | None = None
        self._failed_at = -_ERROR_MEMORY
        self._loop = asyncio.get_running_loop()

    def close(self) -> None:
        if self._retry:
            self._retry.cancel()
        self._loop.remove_reader(self.link.socket)
        self.link.socket.close()
        self.liveness.close()

    def configure(self, mtu: int, mac: bytes, bitrate: float, *, fast_liveness: bool) -> None:
        self.mtu, self.mac = mtu, mac
        self.budget.bitrate, self.fast_liveness = bitrate, fast_liveness
        self.liveness.sample_traffic(fast_liveness)

    def count(self, name: str, amount: int = 1) -> None:
        for counters in self._counters:
            counters[name] += amount

    def count_received(self, size: int) -> None:
        for counters in self._counters:
            counters["datagrams_received"] += 1
            counters["bytes_received"] += size

    def send(self, datagram: Datagram, now: float) -> None:
        if any(datagram.to == earlier.to for earlier, _ in self._backlog) or not self._try(
            datagram
        ):
            self._backlog.append((datagram, now))
            if self._retry is None:
                self._retry = self._loop.call_later(_FIRST_RETRY, self._drain, _FIRST_RETRY)

    def _drain(self, delay: float) -> None:
        self._retry = None
        waiting, self._backlog = self._backlog, deque(maxlen=_BACKLOG)
        for datagram, queued_at in waiting:  # One barred neighbour must not hold up the rest.
            waited = (now := time.monotonic()) - queued_at
            if waited <= _MAX_DELAY and not self._try(self._node.redate(datagram, waited, now)):
                self._backlog.append((datagram, queued_at))
        if self._backlog:
            delay = min(2 * delay, _MAX_DELAY / 2)
            self._retry = self._loop.call_later(delay, self._drain, delay)

    def _try(self, datagram: Datagram) -> bool:
        _, to, data, mac = datagram
        try:
            if mac and to:
                self.liveness.probes.send_datagram(data, to, mac)
            else:
                self.link.send(data, to)
        except OSError as error:
            self.count("send_errors")
            now = time.monotonic()
            if now - self._failed_at > _ERROR_MEMORY:
                log.warning("send_failed", interface=self.name, cause=error.strerror)
            self.error, self._failed_at = error.strerror, now
            return False
        self.error = None
        self.count("datagrams_sent")
        self.count("bytes_sent", len(data))
        return True
