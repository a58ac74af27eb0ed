"""Turns fuzz input into packets that are well-formed, near the truth and wrong."""

from dsdvd.protocol.addresses import make_destination, network_of, width_of
from dsdvd.protocol.messages import (
    HOP_COST,
    INFINITY,
    MAX_HOPS,
    OLD,
    Answer,
    CatchUp,
    Goodbye,
    Hello,
    Nack,
    Packet,
    Probe,
    Record,
    Request,
    Update,
)
from dsdvd.protocol.sequence import MASK

_SERIALS = [*range(10), 1000, (1 << 63) - 1]
_AGES = [0, 0, 0.01, 1, 600, OLD]


class Choices:
    """Each choice uses up a byte, so that a small mutation makes a small change."""

    def __init__(self, data):
        self._left = list(reversed(data))

    @property
    def exhausted(self):
        return not self._left

    def number(self, limit):
        return self._left.pop() % limit if self._left else 0

    def pick(self, options):
        return options[self.number(len(options))]


def invent_packet(choices, mesh):
    """A source address and a packet."""
    pick = choices.pick
    names = list(mesh.routers)
    claimed = pick(names)
    addresses = [mesh.address(names[0]) + n for n in range(len(names) + 2)]

    def destination():
        address = pick(addresses)
        if choices.number(3):
            return address
        prefix = network_of(address, pick([0, 24, 31, width_of(address)]))
        return make_destination(prefix, pick(addresses))

    def sequence():
        near = mesh.routers[pick(names)].view.sequence
        return near + pick([0, 0, 1, 2, 2, 3, 4, -1, -2, 1000, (1 << 31) - 2, 1 << 31]) & MASK

    def record():
        hops = pick([0, 1, 1, 2, 3, MAX_HOPS - 1, MAX_HOPS])
        cost = hops and pick([hops * HOP_COST, hops * HOP_COST + 40, INFINITY - 1])
        return Record(destination(), sequence(), hops, cost, pick(_AGES))

    def update():
        records = [record() for _ in range(choices.number(4))]
        return Update(records, *pick([[0, 0, 0], sorted(pick(_SERIALS) for _ in range(3))]))

    def hello():
        heard = [(pick(addresses), pick([100, 0, 1, 50])) for _ in range(choices.number(3))]
        interval = pick([5, 1, 0, 0.01, 40_000_000])
        urgent, head = sorted([pick(_SERIALS), pick(_SERIALS)])
        adopting, takes_nacks, loaded = (pick([False, True]) for _ in range(3))
        unsure = frozenset(address for address, _ in heard if pick([False, True]))
        later = (urgent, pick([0, *addresses]), loaded, 1500, unsure)
        return Hello(interval, head, heard, pick(_AGES), adopting, takes_nacks, *later)

    makers = [
        update,
        update,
        update,
        hello,
        hello,
        lambda: Probe(pick([0, 1, MASK])),
        lambda: Answer(choices.number(8), pick(_SERIALS)),
        lambda: CatchUp(pick(_SERIALS), pick(_SERIALS)),
        lambda: Nack(pick(addresses), pick(_SERIALS), pick(_SERIALS)),
        lambda: Request(destination(), sequence(), pick([0, 1, 30, MAX_HOPS]), pick(_AGES)),
        Goodbye,
    ]
    source = pick([mesh.source(claimed)] * 4 + [mesh.source(names[0]) + n for n in range(5)])
    instance = pick([mesh.routers[claimed].instance] * 4 + [0, 1, MASK])
    messages = [pick(makers)() for _ in range(1 + choices.number(3))]
    return source, Packet(
        instance, pick([0, 1, 2, 9, 0x8000, 0xFFFF]), pick([True, False]), messages
    )
