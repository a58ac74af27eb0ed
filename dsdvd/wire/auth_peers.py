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
MAX_HANDSHAKES = 512
MAX_HELD = 8
_MAX_ANSWERED = 16
_STEADY_TIME = 15.0  # Three datagrams in so long are more than a freak of fading.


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
    challenges: int = 0  # That have gone unanswered.
    rest_until: float = -inf  # Before the next, if we can do without this sender.
    answered: dict[bytes, int] = field(default_factory=dict)
    responses: Bucket = field(default_factory=lambda: Bucket(rate=3, burst=12))

    def is_steady(self, now: float) -> bool:
        """Whether one more datagram makes a sender that we can do without worth a challenge."""
        often = len(self.held) > 1 and now - self.held[-2][1].at < _STEADY_TIME
        return often and now >= self.rest_until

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
        self.challenges, self.rest_until = 0, -inf
        return held
