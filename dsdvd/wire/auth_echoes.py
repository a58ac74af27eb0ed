"""First contact in a crowd, where three unicasts for every pair of nodes would fill the channel.

A broadcast's stamp is never used twice, so it can stand in for a challenge. Whoever signs an echo
of it has shown that their datagram is the younger, and one broadcast can echo many.
"""

from collections import deque
from math import inf

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.events import NextHop
from dsdvd.wire.auth_peers import NONCE_TIME
from dsdvd.wire.auth_trailer import ECHO_SIZE, MAX_ECHOES, Trailer

# More strangers than this, in so long. Fewer are better challenged at once: over a poor link, a
# unicast is retried and an echo is not.
_CROWD, _CROWD_TIME = 12, 10.0
_MAX_SENT = 64
_MAX_OWED = 256


class Echoes:
    def __init__(self) -> None:
        self._sent: dict[bytes, float] = {}
        self._owed: dict[NextHop, tuple[Address, bytes, float]] = {}
        self._strangers: deque[float] = deque(maxlen=_CROWD + 1)

    def is_one_of_a_crowd(self, now: float) -> bool:
        """Notes a stranger."""
        self._strangers.append(now)
        return len(self._strangers) > _CROWD and now - self._strangers[0] < _CROWD_TIME

    def owe(self, peer: NextHop, local: Address, trailer: Trailer, now: float) -> None:
        if peer in self._owed or len(self._owed) < _MAX_OWED:
            self._owed[peer] = local, trailer.stamp, now

    def add_to(self, trailer: Trailer, source: Address, room: int, now: float) -> Trailer:
        """For a broadcast. What does not fit in `room` bytes waits for the next."""
        self._sent[trailer.stamp] = now
        if len(self._sent) > _MAX_SENT:
            del self._sent[next(iter(self._sent))]
        if not self._owed:
            return trailer
        self._owed = {peer: owed for peer, owed in self._owed.items() if now - owed[2] < NONCE_TIME}
        peers = [peer for peer, owed in self._owed.items() if owed[0] == source]
        del peers[max(0, min(MAX_ECHOES, (room - 1) // ECHO_SIZE)) :]
        return trailer._replace(echoes=[self._owed.pop(peer)[1] for peer in peers])

    def sent_at(self, trailer: Trailer) -> float:
        """When we sent the latest of the broadcasts that this trailer echoes."""
        return max((self._sent.get(stamp, -inf) for stamp in trailer.echoes), default=-inf)
