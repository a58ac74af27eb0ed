"""Sends WireGuard's handshake messages again, as a radio would a frame. No I/O.

WireGuard waits 5 s before it tries again. We see its messages pass, and repeat them byte for byte:
an initiation until it is answered, and a response whenever its initiation comes again. A copy that
was not needed is dropped as a replay. Nothing here is secret or trusted.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.pacing import NEVER, Bucket

INITIATION, RESPONSE, DATA = 1, 2, 4
SIZES = {INITIATION: 148, RESPONSE: 92}
_SENDER, _RECEIVER = slice(4, 8), slice(8, 12)  # Indexes, which name one handshake.
_GAPS = (0.25, 0.35, 0.6, 1.0, 1.5)  # After the last, it counts as unanswered.
_AFTER_CROSSING = 0.05  # WireGuard's timestamps are coarse, and the next must differ.


class Message(NamedTuple):
    own: Address
    other: Address
    data: bytes


@dataclass(slots=True)
class _Pair:
    initiation: Message | None = None  # Ours, until it is answered.
    response: Message | None = None  # Our latest.
    due_at: float = NEVER
    repeats: int = 0
    unanswered: int = 0  # Initiations in a row.
    answered: bool = False
    crossed: bool = False  # Theirs came while ours was under way.
    spoilt: bool = False
    allowance: Bucket = field(default_factory=lambda: Bucket(1 / 4, 12))


class Handshakes:
    """After each call, drain `repeats`, `unanswered` and `spoilt`."""

    def __init__(self) -> None:
        self.repeats: list[Message] = []
        self.unanswered: dict[Address, int] = {}  # How many initiations in a row.
        self.spoilt: list[Address] = []  # Each end took the other's initiation, and lost its own.
        self._pairs: dict[Address, _Pair] = {}

    def forget(self, other: Address) -> None:
        if pair := self._pairs.get(other):
            self._pairs[other] = _Pair(allowance=pair.allowance)

    def is_silent(self, other: Address) -> bool:
        return other in self._pairs and self._pairs[other].unanswered > 0

    def has_answered(self, other: Address) -> bool:
        """Whether a handshake with it has had its response, from either end."""
        return other in self._pairs and self._pairs[other].answered

    def sent(self, message: Message, now: float) -> None:
        pair = self._pairs.setdefault(message.other, _Pair())
        if message in (pair.initiation, pair.response):
            return
        if message.data[0] == INITIATION:
            pair.initiation, pair.repeats, pair.due_at = message, 0, now + _GAPS[0]
            pair.crossed = pair.spoilt = False
        else:
            pair.response, pair.unanswered, pair.answered = message, 0, True
            if not pair.spoilt:
                pair.due_at = NEVER

    def received(self, message: Message, now: float) -> None:
        if (pair := self._pairs.get(message.other)) is None:
            return
        data, ours, response = message.data, pair.initiation, pair.response
        if data[0] == RESPONSE and ours and data[_RECEIVER] == ours.data[_SENDER]:
            pair.initiation, pair.unanswered, pair.spoilt = None, 0, pair.crossed
            pair.answered = True
            # One of the two starts again, and either can tell which.
            starts = pair.spoilt and message.own < message.other
            pair.due_at = now + _AFTER_CROSSING if starts else NEVER
        elif data[0] == INITIATION and response and data[_SENDER] == response.data[_RECEIVER]:
            self._repeat(pair, response, now)
        elif data[0] == INITIATION:
            pair.crossed = pair.due_at < NEVER

    def advance(self, now: float) -> None:
        for other, pair in self._pairs.items():
            if pair.due_at > now:
                continue
            pair.repeats, pair.due_at = pair.repeats + 1, NEVER
            if pair.initiation is None:
                if pair.allowance.take(now):
                    self.spoilt.append(other)
            elif pair.repeats < len(_GAPS):
                self._repeat(pair, pair.initiation, now)
                pair.due_at = now + _GAPS[pair.repeats]
            else:
                self.unanswered[other] = pair.unanswered = pair.unanswered + 1

    def next_deadline(self) -> float:
        return min((pair.due_at for pair in self._pairs.values()), default=NEVER)

    def _repeat(self, pair: _Pair, message: Message, now: float) -> None:
        if pair.allowance.take(now):
            self.repeats.append(message)
