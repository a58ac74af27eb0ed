"""What an Authenticator remembers about one sender, all of it bounded."""

from collections import OrderedDict, deque
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.pacing import Bucket
from dsdvd.wire.auth_trailer import Trailer

# Radios hold broadcasts back for sleeping stations, so unicasts overtake them.
REORDER_TIME = 3.0
REORDER_DATAGRAMS = 1024
NONCE_TIME = 3.0
MAX_HELD = 8
_MAX_ANSWERED = 16
_STEADY, _STEADY_TIME = 3, 15.0  # So many datagrams in so long are more than a freak of fading.
_FIRST_REST, _LONGEST_REST = 2.0, 120.0


class Arrival(NamedTuple):
    """A datagram as it came. `to` is None if it was for everyone; `mac` is the link's address."""

    data: bytes
    sender: NextHop
    to: Address | None
    mac: bytes | None
    at: float


@dataclass(slots=True)
class Session:
    """A run of a neighbour that has answered a challenge, and its replay window."""

    run: bytes
    floor: int
    heard_at: float
    recent: OrderedDict[int, float] = field(default_factory=OrderedDict)

    def admit(self, counter: int, now: float) -> bool:
        """True once per counter, unless it was overtaken too long ago."""
        while self.recent and (
            len(self.recent) >= REORDER_DATAGRAMS
            or next(iter(self.recent.values())) < now - REORDER_TIME
        ):
            self.floor = max(self.floor, self.recent.popitem(last=False)[0])
        if counter <= self.floor or counter in self.recent:
            return False
        self.recent[counter] = self.heard_at = now
        return True


@dataclass(slots=True)
class Handshake:
    """Dealings with a sender whose datagrams have a good MAC, but may be recordings."""

    local: Address
    mac: bytes | None
    heard_at: float
    passed_at: float = -inf  # When optional mode last let an unproven datagram through.
    held: deque[tuple[Trailer, Arrival]] = field(default_factory=lambda: deque(maxlen=MAX_HELD))
    nonces: dict[bytes, float] = field(default_factory=dict)
    tries_left: int = 0
    unanswered: bool = False
    arrivals: deque[float] = field(default_factory=lambda: deque(maxlen=_STEADY))
    rest: float = _FIRST_REST
    rest_until: float = -inf
    answered: dict[bytes, int] = field(default_factory=dict)
    # Apart, so that replays which use up one cannot starve the other.
    challenges: Bucket = field(default_factory=lambda: Bucket(rate=3, burst=12))
    responses: Bucket = field(default_factory=lambda: Bucket(rate=3, burst=12))

    def is_steady(self, now: float) -> bool:
        """Notes a datagram. Whether a sender that we can do without is worth a challenge now."""
        self.arrivals.append(now)
        often = len(self.arrivals) == _STEADY and now - self.arrivals[0] < _STEADY_TIME
        if not often or now < self.rest_until:
            return False
        self.rest_until, self.rest = now + self.rest, min(2 * self.rest, _LONGEST_REST)
        return True

    def issue(self, nonce: bytes, now: float) -> None:
        """Earlier nonces stay good, or a stream of replays would outrun every response."""
        self.nonces = {old: at for old, at in self.nonces.items() if at >= now - NONCE_TIME}
        self.nonces[nonce] = now

    def is_new_challenge(self, trailer: Trailer) -> bool:
        """A recorded challenge is answered once, which leaves the budget to live ones."""
        if trailer.counter <= self.answered.get(trailer.run, -1):
            return False
        self.answered[trailer.run] = trailer.counter
        if len(self.answered) > _MAX_ANSWERED:
            del self.answered[next(iter(self.answered))]
        return True

    def finish(self) -> list[tuple[Trailer, Arrival]]:
        held = list(self.held)
        self.held.clear()
        self.nonces.clear()
        self.tries_left = 0
        self.unanswered = False
        self.rest, self.rest_until = _FIRST_REST, -inf
        return held
