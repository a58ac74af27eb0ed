"""Authenticators joined in memory."""

from dataclasses import dataclass

from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.events import NextHop
from dsdvd.wire.auth import Authenticator
from dsdvd.wire.auth_peers import Arrival
from dsdvd.wire.auth_trailer import EMPTY_DATAGRAM
from dsdvd.wire.keys import Key

KEY = Key(bytes(range(32)))
OTHER_KEY = Key(bytes(range(32, 64)))


@dataclass(frozen=True)
class Sent:
    datagram: bytes
    source: int
    to: int | None


class Party:
    def __init__(self, address, keys=(KEY,), *, required=True, now=0.0, **options):
        self.address = parse_address(address)
        self.keys, self.required, self.options = keys, required, options
        self.delivered = []
        self.restart(now)

    def restart(self, now):
        self.auth = Authenticator(self.keys, required=self.required, **self.options)
        self.say(b"a daemon speaks as it starts", now)

    def say(self, body, now, to=None, room=1000):
        address = to and to.address
        sealed = self.auth.seal(EMPTY_DATAGRAM + body, self.address, address, now, room)
        return Sent(sealed, self.address, address)

    def hear(self, sent, now, interface="wlan0"):
        arrival = Arrival(sent.datagram, NextHop(interface, sent.source), sent.to, None, now)
        opened = self.auth.open(arrival, self.address, now)
        self.delivered += [data[4 : len(data) - data[3]] for data, *_ in opened.accepted]
        return opened

    def replies(self, sent, now):
        return [Sent(reply, self.address, sent.source) for reply in self.hear(sent, now).replies]

    def retries(self, now):
        return [Sent(r.datagram, self.address, r.to) for r in self.auth.take_retries(now)]


def converse(sent, receiver, sender, now, lost=lambda: False):
    """Delivers a datagram and every reply that follows, 1 ms apart. Returns all that was sent."""
    everything = [sent]
    for reply in receiver.replies(sent, now + 0.001):
        everything += [reply] if lost() else converse(reply, sender, receiver, now + 0.001, lost)
    return everything
