"""The tunnel's readers: a member's offer of its key, packets from the air, and the peers' file."""

import contextlib
import tempfile
from pathlib import Path

import msgpack

from dsdvd.daemon.members.channel import RequestError, decode
from dsdvd.daemon.private import outer
from dsdvd.daemon.private.handshakes import DATA, Handshakes
from dsdvd.daemon.private.peers import Peer, Peers
from dsdvd.daemon.private.swaps import Offer
from dsdvd.linux.packets import link_datagram
from dsdvd.members.identity import Member
from dsdvd.protocol.addresses import parse_address

_ADDRESSES = [*map(parse_address, ("10.0.0.1", "fd00::1"))]
_scratch = tempfile.TemporaryDirectory()


def seeds():
    offer = Offer(bytes(32), frozenset(_ADDRESSES))
    peers = Peers(Path(_scratch.name, "seed"), origins={_ADDRESSES[0]: _ADDRESSES[0]})
    peers.add(Peer(Member("0" * 16, "barn", (*_ADDRESSES,)), offer.key, *[offer.addresses] * 2))
    peers.save()
    messages = [bytes([kind]).ljust(size, b"\0") for kind, size in ((1, 148), (2, 92), (4, 32))]
    packets = [link_datagram(one, one + 1, 26272, data) for one in _ADDRESSES for data in messages]
    return [msgpack.packb(offer.body()), peers.path.read_bytes(), *packets]


def target(data):
    with contextlib.suppress(RequestError):
        offer = Offer.parse(decode(data))
        assert len(offer.key) == 32 and Offer.parse(offer.body()) == offer
    outer.is_outer(data)
    handshakes = Handshakes()
    for sent in (True, False):
        if (message := outer.parse(data, sent=sent)) and message.data[0] != DATA:
            handshakes.sent(message, 0)
            handshakes.received(message, 0)
    handshakes.advance(1)
    peers = Peers(Path(_scratch.name, "peers"))
    peers.path.write_bytes(data)
    peers.load()
    peers.save()
