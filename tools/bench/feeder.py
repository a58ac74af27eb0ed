"""A stand-in for the rest of a large mesh: the daemon's own node, with no kernel routes."""

import random
import select
import socket
import time
from collections.abc import Iterable

from dsdvd.lab.background import Background
from dsdvd.lab.node import Node
from dsdvd.node import node as core
from dsdvd.protocol.addresses import Address, format_address, parse_address
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import Hello, Packet
from dsdvd.protocol.settings import PROFILES
from dsdvd.wire.auth_peers import Arrival
from dsdvd.wire.native import NativeCodec

_INTERFACE = "wlan0"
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
        self._core = core.Node(PROFILES["default"], self._codec, now=now, rng=random.Random(0))
        budget = Budget(_WIRE_SPEED)
        self._core.set_interface(_INTERFACE, self._address, now, budget=budget, kernel_probes=True)
        self._core.router.set_local([self._address], [], now)
        super().__init__(self._socket)

    def offer(self, addresses: Iterable[Address]) -> None:
        self._offer = list(addresses)

    def lateness(self) -> float:
        """The most by which a broadcast has come, or is, later than the last hello promised."""
        if self._hello_due_at is None:
            raise RuntimeError("the neighbour never said hello")
        return max(self._worst_lateness, time.monotonic() - self._hello_due_at)

    def _run(self) -> None:
        node, offered = self._core, False
        while not self._closed.is_set():
            wait = min(0.05, max(0.0, node.next_deadline() - time.monotonic()))
            if select.select([self._socket], [], [], wait)[0]:
                self._receive()
            now = time.monotonic()
            if self._offer is not None and not offered:
                node.router.set_local([self._address, *self._offer], [], now)
                offered = True
            node.advance(now)
            node.take_routes()
            output = node.take_output(now)
            for _, to, data, _ in output.datagrams:
                if offered and not self.offered_at:
                    self.offered_at = time.monotonic()
                host = "255.255.255.255" if to is None else format_address(to)
                self._socket.sendto(data, (host, self._codec.port))
            for probe in output.probes:  # as the kernel does, even for a stopped daemon
                node.probe_answered(probe.hop, None, now)

    def _receive(self) -> None:
        datagram, (host, _) = self._socket.recvfrom(1 << 16)
        source, now = parse_address(host), time.monotonic()
        if source != self._address:
            self._note_hellos(self._codec.decode(datagram).packet, now)
            self._core.receive(Arrival(datagram, NextHop(_INTERFACE, source), None, None, now), now)

    def _note_hellos(self, packet: Packet, now: float) -> None:
        for message in packet.messages:
            if isinstance(message, Hello):
                if self._hello_due_at is not None:
                    self._worst_lateness = self.lateness()
                self._hello_due_at = now + message.interval
