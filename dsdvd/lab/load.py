"""Loads that run for a set time whether or not the mesh carries them."""

import contextlib
import random
import select
import socket
import struct
from collections.abc import Sequence
from ipaddress import IPv4Network

from dsdvd.lab.background import Background
from dsdvd.lab.node import Node
from dsdvd.lab.traffic import DATA_PORTS, bound_socket
from dsdvd.lab.waiting import paced

_CHUNK = 1 << 16
_POLL = 0.1


class Stream(Background):
    """A bulk TCP transfer (CUBIC) from now until `close`. It connects again if it has to."""

    def __init__(self, source: Node, sink: Node) -> None:
        self.received = 0  # bytes
        self._source = source
        self._listener = bound_socket(sink, socket.SOCK_STREAM, _version(sink))
        self._listener.listen()
        self._target = (sink.address, self._listener.getsockname()[1])
        super().__init__(self._listener)

    def _run(self) -> None:
        while not self._closed.is_set():
            with contextlib.ExitStack() as stack:
                sender = self._source.socket(socket.SOCK_STREAM, _version(self._source))
                stack.enter_context(sender)
                sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
                # Or what is still buffered would go on loading the mesh after the end.
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                sender.setblocking(False)
                sender.connect_ex(self._target)
                with contextlib.suppress(OSError):  # no route, or a reset
                    self._pump(sender, stack)
            self._closed.wait(_POLL)

    def _pump(self, sender: socket.socket, stack: contextlib.ExitStack) -> None:
        receivers: dict[int, socket.socket] = {}
        poller = select.poll()
        poller.register(sender, select.POLLOUT)
        poller.register(self._listener, select.POLLIN)
        while not self._closed.is_set():
            for descriptor, _ in poller.poll(_POLL * 1000):
                if descriptor == sender.fileno():
                    sender.send(bytes(_CHUNK))
                elif descriptor in receivers:
                    self.received += len(receivers[descriptor].recv(_CHUNK))
                else:
                    receiver = stack.enter_context(self._listener.accept()[0])
                    receivers[receiver.fileno()] = receiver
                    poller.register(receiver, select.POLLIN)


class Scatter(contextlib.AbstractContextManager["Scatter"]):
    """Datagrams of 64 bytes, each between another random pair of nodes."""

    def __init__(self, nodes: Sequence[Node], seed: int) -> None:
        self._rng = random.Random(seed)
        self._sockets = {node: bound_socket(node, version=_version(node)) for node in nodes}
        for handle in self._sockets.values():
            handle.setblocking(False)
        self._sent = 0
        self._received: set[bytes] = set()

    def __exit__(self, *_: object) -> None:
        for handle in self._sockets.values():
            handle.close()

    def send(self, rate: float, seconds: float) -> None:
        nodes = list(self._sockets)
        for _ in paced(1 / rate, round(rate * seconds)):
            source, sink = self._rng.sample(nodes, 2)
            target = (sink.address, self._sockets[sink].getsockname()[1])
            with contextlib.suppress(OSError):  # no route
                self._sockets[source].sendto(self._sent.to_bytes(4).ljust(64, b"\0"), target)
            self._sent += 1
            if self._sent % 100 == 0:
                self._collect()

    def delivery(self, linger: float = 4.0) -> float:
        """The share that has arrived. It waits for the rest, since ARP may hold one for 3 s."""
        for _ in paced(_POLL, 1 + round(linger / _POLL)):
            self._collect()
            if len(self._received) == self._sent:
                break
        return len(self._received) / self._sent

    def _collect(self) -> None:
        for handle in self._sockets.values():
            with contextlib.suppress(BlockingIOError):
                while True:
                    self._received.add(handle.recv(4))


def sweep(source: Node, rate: float = 100.0) -> None:
    """One datagram to each address of the node's /24, as a scanner would send."""
    hosts = list(IPv4Network(f"{source.address}/24", strict=False).hosts())
    for number in paced(1 / rate, len(hosts)):
        # A socket each, since datagrams that wait for ARP count against their socket's buffer.
        with source.socket() as sender, contextlib.suppress(OSError):
            sender.sendto(bytes(64), (str(hosts[number]), DATA_PORTS[0]))


def _version(node: Node) -> int:
    return 6 if ":" in node.address else 4
