"""Every node sends to one group, as ROS 2's discovery does: carried by dsdvd, and flooded."""

import contextlib
import random
import select
import socket
import struct
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from dsdvd.lab.load import Scatter
from dsdvd.lab.node import Node
from dsdvd.topology import layouts
from tools.bench.trial import Trial, Values
from tools.bench.wifi.conditions import Conditions
from tools.bench.wifi.run import VILLAGE_CORES, Phase, Run, settled

_CARRIED, _FLOODED = "239.255.0.1", "239.255.0.2"
_PORT, _SIZE, _PERIOD = 7400, 500, 3.0
_CHATTY_PERIOD = 0.05
_WARM_UP, _MEASURED = 15, 30  # Seconds. Minstrel needs traffic to find each link's bitrate.
_JITTER = 0.05  # Before a flooding node repeats, lest all that heard it collide.
_DRAIN = 1.5
_HEADER = struct.Struct("!HI")  # The source's place among the nodes, and a serial number.


class _Crowd(contextlib.ExitStack):
    """A socket on each node, joined to the group. If `flooding`, each repeats what is new to it."""

    def __init__(self, nodes: Sequence[Node], group: str, seed: int, *, flooding: bool) -> None:
        super().__init__()
        self._to, self._flooding, self._rng = (group, _PORT), flooding, random.Random(seed)
        self._sockets = [self.enter_context(self._join(node)) for node in nodes]
        self._due: list[tuple[float, int, bytes]] = []
        self._seen: set[tuple[int, bytes]] = set()
        self._serial = self._sent = 0
        self.duplicates = 0

    def _join(self, node: Node) -> socket.socket:
        sock = node.socket()
        sock.bind(self._to)
        request = struct.pack("4s4s", socket.inet_aton(self._to[0]), socket.inet_aton(node.address))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request[4:])
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        return sock

    def plan(self, seconds: float, period: float = _PERIOD) -> None:
        """Each sender keeps its own time, so some fall together."""
        self._seen.clear()
        self._sent, began = 0, time.monotonic()
        for place in range(len(self._sockets)):
            first = began + self._rng.uniform(0, period)
            for step in range(round(seconds / period)):
                self._serial, self._sent = self._serial + 1, self._sent + 1
                data = _HEADER.pack(place, self._serial).ljust(_SIZE, b"\0")
                self._seen.add((place, data))
                self._due.append((first + step * period, place, data))

    def run(self, seconds: float) -> None:
        ends_at = time.monotonic() + seconds
        while (now := time.monotonic()) < ends_at:
            self._due.sort(reverse=True)
            while self._due and self._due[-1][0] <= now:
                _, place, data = self._due.pop()
                self._sockets[place].sendto(data, self._to)
            until = min(self._due[-1][0] if self._due else ends_at, ends_at)
            for sock in select.select(self._sockets, [], [], max(0, until - now))[0]:
                self._hear(self._sockets.index(sock), sock.recv(_SIZE))

    def _hear(self, place: int, data: bytes) -> None:
        if (place, data) in self._seen:
            self.duplicates += 1
        else:
            self._seen.add((place, data))
            if self._flooding:
                self._due.append((time.monotonic() + self._rng.uniform(0, _JITTER), place, data))

    def measure(self, run: Run, seconds: float, prefix: str = "") -> Values:
        """`airtime` is of frames of every kind, and `data` of the datagrams alone."""
        phase = Phase(run, "the group's traffic")
        self.plan(seconds)
        self.run(seconds)
        usage = phase.end()
        self.run(_DRAIN)
        others = len(self._sockets) - 1
        delivered = (len(self._seen) - self._sent) / (self._sent * others)
        return {
            f"{prefix}delivered": 100 * delivered,
            f"{prefix}airtime": 100 * usage.total.all / usage.seconds,
            f"{prefix}data": 100 * usage.total.data / usage.seconds,
        }


def village(trial: Trial, conditions: Conditions, *, size: int = 16) -> Values:
    trial.contender = replace(trial.contender, config=f'multicast = ["{_CARRIED}"]')
    with settled(trial, conditions, layouts.village(trial.seed, size), 30) as run:
        nodes, values = run.lab.nodes, Values()
        with _Crowd(nodes, _CARRIED, trial.seed, flooding=False) as crowd:
            time.sleep(10)
            idle = run.idle()
            values["idle_airtime"] = 100 * idle.total.all / idle.seconds
            values["idle_listings"] = 100 * idle.total.data / idle.seconds
            with run.saturating(VILLAGE_CORES):
                values |= crowd.measure(run, _WARM_UP, "cold_")
                values |= crowd.measure(run, _MEASURED)
                values["duplicates"] = crowd.duplicates
                with _Crowd(nodes, _FLOODED, trial.seed, flooding=True) as flood:
                    values |= flood.measure(run, _WARM_UP, "flood_")
                values |= _chatter(run, crowd)  # Last, since it leaves datagrams waiting.
        # All that copying adds, against only flooding's own frames and not the harm that they do.
        added = values["airtime"] - values["idle_airtime"]
        return values | {"ratio": added / values["flood_data"]}


def _chatter(run: Run, crowd: _Crowd) -> Values:
    """Every node sends far more than the cap. Once their bursts are spent, does unicast pass?"""
    crowd.plan(14, _CHATTY_PERIOD)
    crowd.run(4)
    with Scatter(run.lab.nodes, run.trial.seed) as scatter, ThreadPoolExecutor(1) as thread:
        phase = Phase(run, "the chatty programs")
        thread.submit(scatter.send, 20, 10)
        crowd.run(10)
        usage = phase.end()
        thread.shutdown()
        airtime = 100 * usage.total.all / usage.seconds
        return {"chatty_airtime": airtime, "chatty_unicast": 100 * scatter.delivery()}
