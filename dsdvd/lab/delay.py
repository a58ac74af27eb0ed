"""Delay on one direction of a link, for kernels without netem."""

import contextlib
import math
import random
import select
import socket
import time
from collections import deque

from dsdvd.lab.background import Background
from dsdvd.lab.namespaces import Namespace

_EVERY_PROTOCOL = 3


class DelayLine(Background):
    """Sends each frame that enters `inlet` out of `port` later, in order, as a radio would."""

    def __init__(self, air: Namespace, inlet: str, port: str) -> None:
        self.inlet = inlet
        self.delay = self.jitter = 0.0
        self.bitrate = math.inf
        self._port = port
        outlet = inlet + "o"
        air.ip(
            f"link add {inlet} type veth peer name {outlet}",
            f"link set {outlet} up",
            f"link set {inlet} up",
        )
        self._socket = air.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self._socket.bind((outlet, _EVERY_PROTOCOL))
        super().__init__(self._socket)

    def _run(self) -> None:
        rng = random.Random(self.inlet)
        held: deque[tuple[float, bytes]] = deque()
        while not self._closed.is_set():
            wait = min(0.1, max(0.0, held[0][0] - time.monotonic())) if held else 0.1
            if select.select([self._socket], [], [], wait)[0]:
                frame = self._socket.recv(1 << 16)
                delay = self.delay + rng.uniform(-self.jitter, self.jitter)
                held.append((time.monotonic() + delay + 8 * len(frame) / self.bitrate, frame))
            while held and held[0][0] <= time.monotonic():
                with contextlib.suppress(OSError):  # the receiving radio may be down
                    self._socket.sendto(held.popleft()[1], (self._port, 0))
