"""Routers wired together in memory, through the real codec, in virtual time."""

import heapq
import itertools
import random
from dataclasses import replace

from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.airtime import HEADERS, LARGEST_PACKET
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import HOP_COST, INFINITY, Packet, Record, Update
from dsdvd.protocol.router import Router
from dsdvd.protocol.settings import PROFILES
from dsdvd.wire.native import NativeCodec

RADIO = "wlan0"
CODEC = NativeCodec()


def address(name):
    return parse_address("10.0.0.0") + ord(name)


def hop(name):
    return NextHop(RADIO, address(name))


def record(name, sequence, hops=0, age=0.0):
    return Record(address(name), sequence, hops, INFINITY if sequence & 1 else hops * HOP_COST, age)


class Mesh:
    """Nodes are letters, and `Mesh("AB BC")` is a line of three."""

    def __init__(self, links="", profile="default", seed=1, sequence=0, **settings):
        self.settings = replace(PROFILES[profile], **settings)
        self.rng = random.Random(seed)
        self.now = 0.0
        self.routers = {}
        self.kernel = {}
        self.loss = {}
        self.sent = []
        self.events = []
        self.drop = lambda sender, receiver, packet: False
        self._flying = []
        self._order = itertools.count()
        for a, b in links.split():
            self.link(a, b)
        for name in sorted(set(links) - {" "}):
            self.start(name, sequence=sequence)

    def link(self, a, b, loss=0.0, back=None):
        self.loss[a, b], self.loss[b, a] = loss, loss if back is None else back

    def cut(self, a, b):
        del self.loss[a, b], self.loss[b, a]

    def start(self, name, *, settings=None, offers=(), warm=False, own=None, **options):
        self.kernel[name] = self.kernel[name] if warm else {}
        rng = random.Random(self.rng.random())
        router = Router(
            settings or self.settings,
            CODEC.measure,
            now=self.now,
            rng=rng,
            adopted=self.kernel[name],
            **options,
        )
        router.set_interface(RADIO, address(name), self.now)
        router.set_local([address(name), *(own or ())], offers, self.now)
        self.routers[name] = router
        self.step(name)
        return router

    def step(self, name):
        router = self.routers[name]
        router.advance(self.now)
        for prefix, via in router.take_routes().items():
            if via is None:
                del self.kernel[name][prefix]
            else:
                self.kernel[name][prefix] = via
        self.events += [(name, event) for event in router.take_events()]
        for _, to, packet in router.take_packets(self.now):
            for datagram in CODEC.encode(packet, LARGEST_PACKET - HEADERS[4]):
                self.sent.append((self.now, name, to, CODEC.decode(datagram).packet))
                for (a, b), loss in self.loss.items():
                    heard = a == name and to in (None, address(b))
                    if heard and self.rng.random() >= (loss if to is None else loss**4):
                        flight = (self.now + 0.002, next(self._order), a, b, self.sent[-1][3])
                        heapq.heappush(self._flying, flight)

    def tell(self, receiver, sender, *records):
        """Deliver a made-up classic update."""
        router = self.routers.get(sender)
        packet = Packet(router.instance if router else 1, 0, False, [Update(records)])
        self.routers[receiver].receive(RADIO, address(sender), packet, self.now)
        self.step(receiver)

    def run(self, seconds, until=None):
        """Whether `until` came true in time."""
        end = self.now + seconds
        while not (until and until()):
            due, name = min((r.next_deadline(), name) for name, r in self.routers.items())
            arrival = self._flying[0][0] if self._flying else end + 1
            if min(due, arrival) > end:
                self.now = end
                return False
            self.now = max(self.now, min(due, arrival))
            if arrival <= due:
                _, _, sender, name, packet = heapq.heappop(self._flying)
                if name not in self.routers or self.drop(sender, name, packet):
                    continue
                self.routers[name].receive(RADIO, address(sender), packet, self.now)
            self.step(name)
        return True

    def route(self, name, destination):
        wanted = address(destination) if isinstance(destination, str) else destination
        views = self.routers[name].view.routes()
        return next((view for view in views if view.destination == wanted), None)

    def path(self, source, target):
        """The nodes that a packet visits, ending in "?" if it is dropped; fails on a loop."""
        path = source
        while path[-1] != target:
            via = self.kernel[path[-1]].get(address(target))
            step = via and chr(via.address & 0xFF)
            if (path[-1], step) not in self.loss:
                return path + "?"
            assert step not in path, f"loop towards {target}: {path}{step}"
            path += step
        return path

    def routed(self):
        pairs = itertools.permutations(self.routers, 2)
        return all([self.path(a, b)[-1] == b for a, b in pairs])  # noqa: C419 (check every pair)

    def messages(self, kind, sender=None, since=0.0):
        return [
            message
            for at, name, _, packet in self.sent
            if at >= since and sender in (None, name)
            for message in packet.messages
            if isinstance(message, kind)
        ]

    def advertised(self, sender, destination, since=0.0):
        return [
            (r.sequence, r.hops)
            for update in self.messages(Update, sender, since)
            for r in update.records
            if r.destination == address(destination)
        ]
