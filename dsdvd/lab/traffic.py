"""Test traffic between nodes: numbered UDP flows and TCP transfers."""

import contextlib
import itertools
import random
import select
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Self

from dsdvd.lab.background import Background
from dsdvd.lab.namespaces import LabError
from dsdvd.lab.node import Node
from dsdvd.lab.waiting import wait_for

DATA_PORTS = range(10_000, 20_000)  # the medium counts these as data
_ports = itertools.cycle(DATA_PORTS)


def bound_socket(node: Node, kind: int = socket.SOCK_DGRAM, version: int = 4) -> socket.socket:
    """A socket inside `node` on a fresh data port."""
    handle = node.socket(kind, version)
    handle.bind(("", next(_ports)))
    return handle


class Flow(Background):
    """Numbered datagrams from `source` to `sink`, `rate` a second from now until `stop`.

    With `rate=0`, only `send` sends. `to` picks one of the sink's addresses. `tos` marks IPv4.
    """

    def __init__(
        self,
        source: Node,
        sink: Node,
        rate: float = 50.0,
        *,
        to: str | None = None,
        size: int = 64,
        tos: int = 0,
    ) -> None:
        self.sent_at: list[float] = []  # by number
        self.received: list[int] = []  # numbers, in order of arrival
        self.received_at: list[float] = []
        address = ip_address(to or sink.address)
        self._receiver = bound_socket(sink, version=address.version)
        self._sender = source.socket(version=address.version)
        self._sender.setblocking(False)
        self._sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
        self._target = (str(address), self._receiver.getsockname()[1])
        self._rate, self._size = rate, size
        super().__init__(self._sender, self._receiver)

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def sent(self) -> int:
        return len(self.sent_at)

    @property
    def lost(self) -> list[int]:
        """Numbers that have not arrived. Before `stop`, that includes those in flight."""
        return sorted(set(range(self.sent)).difference(self.received))

    @property
    def delivery(self) -> float:
        return 1 - len(self.lost) / self.sent

    @property
    def outage(self) -> float:
        """The longest time with no arrival, from the first datagram sent to the last."""
        times = sorted([self.sent_at[0], *self.received_at, self.sent_at[-1]])
        return max(later - earlier for earlier, later in itertools.pairwise(times))

    def send(self, count: int = 1) -> None:
        for _ in range(count):
            payload = self.sent.to_bytes(4).ljust(self._size, b"\0")
            self.sent_at.append(time.monotonic())
            with contextlib.suppress(OSError):  # having no route is one way to lose a packet
                self._sender.sendto(payload, self._target)

    def wait_delivering(self, count: int = 10, timeout: float = 60.0) -> None:
        """Wait until `count` datagrams that are sent from now on have arrived."""
        first, seen = self.sent, len(self.received)
        wait_for(
            lambda: sum(number >= first for number in self.received[seen:]) >= count,
            f"{count} datagrams to reach {self._target[0]}",
            timeout,
        )

    def stop(self, linger: float = 1.0) -> Self:
        """Stop sending, and give the last datagram `linger` seconds to arrive."""
        self._rate = 0
        if not self._closed.is_set():
            with contextlib.suppress(TimeoutError):
                wait_for(lambda: not self.sent or self.sent - 1 in self.received, "", linger, 0.01)
            self.close()
        return self

    def _run(self) -> None:
        poller = select.poll()
        poller.register(self._receiver, select.POLLIN)
        due_at = time.monotonic()
        while True:
            closing, rate, now = self._closed.is_set(), self._rate, time.monotonic()
            if rate and now >= due_at:
                self.send()
                due_at = max(due_at + 1 / rate, now)  # no burst after a stall
            wait = min(0.1, max(0.0, due_at - now)) if rate else 0.1
            if poller.poll(0 if closing else wait * 1000):
                number = int.from_bytes(self._receiver.recv(4))
                self.received_at.append(time.monotonic())
                self.received.append(number)
            elif closing:
                return


@dataclass(frozen=True, slots=True)
class Transfer:
    bytes: int
    seconds: float

    @property
    def bits_per_second(self) -> float:
        return 8 * self.bytes / self.seconds


def tcp_transfer(
    source: Node,
    sink: Node,
    size: int = 1 << 20,
    *,
    to: str | None = None,
    duration: float | None = None,
    timeout: float = 60.0,
) -> Transfer:
    """Send `size` random bytes, or as many as arrive in `duration`, and check each one."""
    address = ip_address(to or sink.address)
    data = random.Random(size).randbytes(size)
    with (
        ThreadPoolExecutor(1) as pool,
        bound_socket(sink, socket.SOCK_STREAM, address.version) as listener,
        source.socket(socket.SOCK_STREAM, address.version) as sender,
    ):
        listener.listen()
        listener.settimeout(timeout)
        sender.settimeout(timeout + (duration or 0))
        sender.connect((str(address), listener.getsockname()[1]))
        with listener.accept()[0] as receiver:
            receiver.settimeout(timeout)
            began, count = time.monotonic(), 0
            pool.submit(sender.sendall, data)
            try:
                while count < size and (duration is None or time.monotonic() - began < duration):
                    chunk = receiver.recv(1 << 16)
                    if not chunk or chunk != data[count : count + len(chunk)]:
                        raise LabError(f"the transfer to {address} broke at byte {count}")
                    count += len(chunk)
            finally:
                sender.shutdown(socket.SHUT_RDWR)  # releases the sending thread
            return Transfer(count, time.monotonic() - began)
