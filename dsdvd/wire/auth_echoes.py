"""First contact in a crowd, where three unicasts for every pair of nodes would fill the channel.

A broadcast's stamp is never used twice, so it can stand in for a challenge. Whoever signs an echo
of it has shown that their datagram is the younger, and one broadcast can echo many.
"""

from collections.abc import Container
from math import inf
from typing import NamedTuple

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.events import NextHop
from dsdvd.wire.auth_peers import MAX_HANDSHAKES, NONCE_TIME
from dsdvd.wire.auth_trailer import ECHO_SIZE, MAX_ECHOES, Trailer

_MAX_SENT = 64


class Broadcast(NamedTuple):
    """One of our own."""

    sent_at: float
    echoed: Container[NextHop]


class _Owed(NamedTuple):
    local: Address
    stamp: bytes
    heard_at: float
    due_at: float


class Echoes:
    def __init__(self) -> None:
        self.due_at = inf  # When one can wait no longer for a broadcast to ride.
        self._sent: dict[bytes, Broadcast] = {}
        self._owed: dict[NextHop, _Owed] = {}

    def owe(
        self, peer: NextHop, local: Address, trailer: Trailer, now: float, due_at: float = inf
    ) -> None:
        old = self._owed.get(peer)
        if old or len(self._owed) < MAX_HANDSHAKES:
            due_at = min(due_at, old.due_at if old else inf)
            self._owed[peer] = _Owed(local, trailer.stamp, now, due_at)
            self.due_at = min(self.due_at, due_at)

    def due(self, now: float) -> set[tuple[str, Address]]:
        """The interfaces, with our addresses on them, that should broadcast now."""
        owed = self._owed.items() if now >= self.due_at else ()
        return {(peer.interface, one.local) for peer, one in owed if one.due_at <= now}

    def add_to(self, trailer: Trailer, source: Address, room: int, now: float) -> Trailer:
        """For a broadcast. What does not fit in `room` bytes waits for the next."""
        peers = []
        if self._owed:
            live = {p: owed for p, owed in self._owed.items() if now - owed.heard_at < NONCE_TIME}
            peers = [peer for peer, owed in live.items() if owed.local == source]
            del peers[max(0, min(MAX_ECHOES, (room - 1) // ECHO_SIZE)) :]
            trailer = trailer._replace(echoes=[live.pop(peer).stamp for peer in peers])
            self._owed = live
            self.due_at = min((owed.due_at for owed in live.values()), default=inf)
        self._sent[trailer.stamp] = Broadcast(now, peers)
        if len(self._sent) > _MAX_SENT:
            del self._sent[next(iter(self._sent))]
        return trailer

    def latest(self, trailer: Trailer) -> Broadcast:
        """The latest of our broadcasts that this trailer echoes."""
        ours = [self._sent[stamp] for stamp in trailer.echoes if stamp in self._sent]
        return max(ours, key=lambda sent: sent.sent_at, default=Broadcast(-inf, ()))
