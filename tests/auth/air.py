"""Real routers, codecs and authenticators on a medium in virtual time."""

import heapq
import itertools
import random
from collections import Counter
from math import inf

from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.router import Router
from dsdvd.protocol.settings import PROFILES
from dsdvd.wire.auth import Authenticator
from dsdvd.wire.native import NativeCodec

MAX_DATAGRAM = 1472
FLIGHT_TIME = 0.002
TIMER_RESOLUTION = 0.001


class Station:
    def __init__(self, air, address):
        self.air, self.address = air, address
        self.losses = {}  # By station in range.
        self.rejected = Counter()
        self.start()

    def start(self):
        air = self.air
        self.auth = Authenticator(air.keys, required=True, random_bytes=air.rng.randbytes)
        self.router = Router(
            air.settings, air.codec.measure, now=air.now, rng=random.Random(air.rng.random())
        )
        self.router.set_interface("wlan0", self.address, air.now)
        self.router.set_local([self.address], [], air.now)
        self.wake_at = air.now

    def receive(self, datagram, source, to):
        now = self.air.now
        opened = self.auth.open(datagram, "wlan0", source, to, now, self.address)
        if opened.rejected:
            self.rejected[opened.rejected] += 1
        for reply in opened.replies:
            self.air.send(self, source, reply)
        for accepted in opened.accepted:
            self.router.receive("wlan0", source, self.air.codec.decode(accepted).packet, now)
        self.step()

    def step(self):
        air, router, auth = self.air, self.router, self.auth
        router.advance(air.now)
        router.take_routes()
        router.take_events()
        for _, to, packet in router.take_packets(air.now):
            for datagram in air.codec.encode(packet, MAX_DATAGRAM - auth.overhead):
                air.send(self, to, auth.seal(datagram, self.address, to, air.now))
        for _, to, datagram in auth.take_retries(air.now):
            air.send(self, to, datagram)
        deadline = min(router.next_deadline(), auth.next_deadline())
        self.wake_at = max(deadline, air.now + TIMER_RESOLUTION)


class Air:
    """A link loses broadcasts with probability p, and unicast with p**4."""

    def __init__(self, topology, *, profile="default", codec=None, keys=(), seed=0, first=None):
        self.settings, self.codec, self.keys = PROFILES[profile], codec or NativeCodec(4), keys
        self.rng = random.Random(seed)
        self.now = 0.0
        self.sent = []
        self.wakes = 0
        self._flying = []
        self._order = itertools.count()
        address = parse_address(first or "10.0.0.1")
        self.stations = [Station(self, address + n) for n in range(topology.size)]
        for link in topology.links:
            a, b = self.stations[link.a], self.stations[link.b]
            a.losses[b], b.losses[a] = link.loss_ab, link.loss_ba

    def send(self, sender, to, datagram):
        self.sent.append(datagram)
        for receiver, loss in sender.losses.items():
            if to in (None, receiver.address) and self.rng.random() >= loss ** (4 if to else 1):
                arrival = (self.now + FLIGHT_TIME, next(self._order))
                heapq.heappush(self._flying, (*arrival, receiver, datagram, sender.address, to))

    def routed(self):
        return all(
            len(station.router.routes) == len(self.stations) - 1 for station in self.stations
        )

    def run(self, seconds, until=lambda: False):
        """Returns the time that passed."""
        began = self.now
        while not until():
            waking = min(self.stations, key=lambda station: station.wake_at)
            arrival = self._flying[0][0] if self._flying else inf
            if min(arrival, waking.wake_at) > began + seconds:
                self.now = began + seconds
                break
            self.now = min(arrival, waking.wake_at)
            if arrival == self.now:
                _, _, receiver, *datagram = heapq.heappop(self._flying)
                receiver.receive(*datagram)
            else:
                self.wakes += 1
                waking.step()
        return self.now - began
