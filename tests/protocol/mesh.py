"""Whole nodes wired together in memory, in virtual time."""

import heapq
import itertools
import random
from collections import Counter
from dataclasses import replace

from dsdvd.node.node import Node
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import HOP_COST, INFINITY, Packet, Record, Update
from dsdvd.protocol.settings import PROFILES
from dsdvd.wire.auth_peers import Arrival
from dsdvd.wire.native import NativeCodec

RADIO = "wlan0"
CODEC = NativeCodec()
FLIGHT_TIME = 0.002
_SUBNETS = {4: parse_address("10.0.0.0"), 6: parse_address("fe80::")}
_MAX_WAKES_AT_ONCE = 10_000


def address(name, family=4):
    return _SUBNETS[family] + ord(name)


def hop(name):
    return NextHop(RADIO, address(name))


def record(name, sequence, hops=0, age=0.0):
    return Record(address(name), sequence, hops, INFINITY if sequence & 1 else hops * HOP_COST, age)


class Mesh:
    """Nodes are letters, and `Mesh("AB BC")` is a line of three.

    A link loses broadcasts with probability p, and unicasts with p**4. Taking a node out of
    `routers` kills it. `sent` and `drop` see decoded packets; a key's handshakes have no messages.
    """

    def __init__(
        self, links="", profile="default", seed=1, sequence=0, keys=(), codec=CODEC, **settings
    ):
        self.keys, self.codec = keys, codec
        self.settings = replace(PROFILES[profile], **settings)
        self.rng = random.Random(seed)
        self.now = 0.0
        self.nodes = {}
        self.routers = {}
        self.budgets = {}
        self.kernel = {}
        self.loss = {}
        self.sent = []
        self.events = []
        self.rejected = Counter()  # By receiver and reason.
        self.wakes = 0
        self.drop = lambda sender, receiver, packet: False
        self._flying = []
        self._order = itertools.count()
        for a, b in links.split():
            self.link(a, b)
        for name in sorted(set(links) - {" "}):
            self.start(name, sequence=sequence)

    @classmethod
    def of(cls, topology, **options):
        """Its node N has the address N + 1 of the subnet."""
        mesh = cls(**options)
        for link in topology.links:
            mesh.link(chr(link.a + 1), chr(link.b + 1), link.loss_ab, link.loss_ba)
        for index in range(topology.size):
            mesh.start(chr(index + 1))
        return mesh

    def address(self, name):
        """Its own. In IPv6 it speaks from a link-local one, which is `source`."""
        return address(name) if self.codec.family == 4 else parse_address("fd00::") + ord(name)

    def source(self, name):
        return address(name, self.codec.family)

    def link(self, a, b, loss=0.0, back=None):
        self.loss[a, b], self.loss[b, a] = loss, loss if back is None else back

    def cut(self, a, b):
        del self.loss[a, b], self.loss[b, a]

    def start(self, name, *, settings=None, offers=(), warm=False, own=None, **options):
        self.kernel[name] = self.kernel[name] if warm else {}
        node = self.nodes[name] = Node(
            settings or self.settings,
            self.codec,
            now=self.now,
            rng=random.Random(self.rng.random()),
            keys=self.keys,
            random_bytes=random.Random(f"{name} {next(self._order)}").randbytes,
            adopted=self.kernel[name],
            **options,
        )
        self.routers[name], self.budgets[name] = node.router, Budget()
        node.set_interface(RADIO, self.source(name), self.now, budget=self.budgets[name])
        node.router.set_local([self.address(name), *(own or ())], offers, self.now)
        self.step(name)
        return node.router

    def step(self, name):
        """Returns the node's output, of which only the datagrams go anywhere."""
        node = self.nodes[name]
        node.advance(self.now)
        for prefix, via in node.take_routes().items():
            if via is None:
                del self.kernel[name][prefix]
            else:
                self.kernel[name][prefix] = via
        output = node.take_output(self.now)
        self.events += [(name, event) for event in output.events]
        for _, to, data, _ in output.datagrams:
            packet = self.codec.decode(data).packet
            self.sent.append((self.now, name, to, packet))
            for (a, b), loss in self.loss.items():
                heard = a == name and to in (None, self.source(b))
                if heard and self.rng.random() >= (loss if to is None else loss**4):
                    flight = (self.now + FLIGHT_TIME, next(self._order), a, b, to, data, packet)
                    heapq.heappush(self._flying, flight)
        return output

    def deliver(self, name, source, to, data):
        """`source` and `to` are addresses."""
        arrival = Arrival(data, NextHop(RADIO, source), to, None, self.now)
        receipt = self.nodes[name].receive(arrival, self.now)
        if receipt.rejected:
            self.rejected[name, receipt.rejected] += 1
        self.step(name)

    def tell(self, receiver, sender, *records):
        """Deliver a made-up classic update."""
        router = self.routers.get(sender)
        packet = Packet(router.instance if router else 1, 0, False, [Update(records)])
        self.routers[receiver].receive(RADIO, address(sender), packet, self.now)
        self.step(receiver)

    def run(self, seconds, until=None):
        """Whether `until` came true in time."""
        end, at_once = self.now + seconds, 0
        while not (until and until()):
            due, name = min((self.nodes[name].next_deadline(), name) for name in self.routers)
            arrival = self._flying[0][0] if self._flying else end + 1
            if min(due, arrival) > end:
                self.now = end
                return False
            self.now, before = max(self.now, min(due, arrival)), self.now
            if arrival <= due:
                _, _, sender, name, to, data, packet = heapq.heappop(self._flying)
                if name in self.routers and not self.drop(sender, name, packet):
                    self.deliver(name, self.source(sender), to, data)
            else:
                at_once = at_once + 1 if self.now == before else 0
                assert at_once < _MAX_WAKES_AT_ONCE, f"the timer of {name!r} spins"
                self.wakes += 1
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
            via = self.kernel[path[-1]].get(self.address(target))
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
