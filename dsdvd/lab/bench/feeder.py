"""A stand-in for the rest of a large mesh: the real router and codec, with no kernel routes."""

import random
import select
import socket
import time
from collections.abc import Iterable

from dsdvd.lab.background import Background
from dsdvd.lab.node import Node
from dsdvd.protocol.addresses import Address, format_address, parse_address
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.messages import Hello, Packet
from dsdvd.protocol.router import Router
from dsdvd.protocol.settings import PROFILES
from dsdvd.wire.native import NativeCodec

_INTERFACE = "wlan0"
_DATAGRAM = 1472
_WIRE_SPEED = 1e9  # So that it is the daemon under test that sets the pace.


class Feeder(Background):
    """Advertises what it is told to, and notes how punctual its one neighbour is."""

    def __init__(self, node: Node) -> None:
        self.offered_at = 0.0  # when the first datagram after `offer` left
        self._worst_lateness = 0.0
        self._hello_due_at: float | None = None
        self._address = parse_address(node.address)
        self._offer: list[Address] | None = None
        self._codec = NativeCodec(4)
        self._socket = node.socket()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, _INTERFACE.encode())
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 1)
        self._socket.bind(("", self._codec.port))
        now = time.monotonic()
        self._router = Router(
            PROFILES["default"], self._codec.measure, now=now, rng=random.Random(0)
        )
        budget = Budget(_WIRE_SPEED)
        self._router.set_interface(
            _INTERFACE, self._address, now, budget=budget, kernel_probes=True
        )
        self._router.set_local([self._address], [], now)
        super().__init__(self._socket)

    def offer(self, addresses: Iterable[Address]) -> None:
        self._offer = list(addresses)

    def lateness(self) -> float:
        """The most by which a broadcast has come, or is, later than the last hello promised."""
        if self._hello_due_at is None:
            raise RuntimeError("the neighbour never said hello")
        return max(self._worst_lateness, time.monotonic() - self._hello_due_at)

    def _run(self) -> None:
        router, offered = self._router, False
        while not self._closed.is_set():
            wait = min(0.05, max(0.0, router.next_deadline() - time.monotonic()))
            if select.select([self._socket], [], [], wait)[0]:
                self._receive()
            now = time.monotonic()
            if self._offer is not None and not offered:
                router.set_local([self._address, *self._offer], [], now)
                offered = True
            router.advance(now)
            for hop, _ in router.take_probes():  # as the kernel does, even for a stopped daemon
                router.probe_answered(hop, now)
            router.take_routes()
            router.take_events()
            for _, to, packet in router.take_packets(now):
                host = "255.255.255.255" if to is None else format_address(to)
                for datagram in self._codec.encode(packet, _DATAGRAM):
                    if offered and not self.offered_at:
                        self.offered_at = time.monotonic()
                    self._socket.sendto(datagram, (host, self._codec.port))

    def _receive(self) -> None:
        datagram, (host, _) = self._socket.recvfrom(1 << 16)
        source, now = parse_address(host), time.monotonic()
        if source != self._address:
            packet = self._codec.decode(datagram).packet
            self._note_hellos(packet, now)
            self._router.receive(_INTERFACE, source, packet, now)

    def _note_hellos(self, packet: Packet, now: float) -> None:
        for message in packet.messages:
            if isinstance(message, Hello):
                if self._hello_due_at is not None:
                    self._worst_lateness = self.lateness()
                self._hello_due_at = now + message.interval
