"""With which neighbour to compare settings next. No I/O.

Neighbours compare when they meet and when either has news, so a quiet mesh sends nothing. A sender
with another routing key is tried too: one of the two may have been off during an expulsion.
"""

import random
from collections.abc import Collection
from dataclasses import dataclass

from dsdvd.protocol.events import NextHop
from dsdvd.protocol.pacing import NEVER, Bucket, back_off

MAX_REMEMBERED = 1024
_FIRST_REST, _LONGEST_REST = 2.0, 600.0
_RATE, _BURST = 0.2, 8


@dataclass(slots=True)
class _Record:
    digest: bytes = b""
    tries: int = 0
    rest_until: float = -NEVER


class Spreading:
    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._records: dict[NextHop, _Record] = {}
        self._bucket = Bucket(_RATE, _BURST)

    def heard(self, hop: NextHop, digest: bytes) -> None:
        self._record(hop).digest = digest

    def changed(self) -> None:
        """News must not wait behind the rests that earlier failures have earned."""
        for record in self._records.values():
            record.tries, record.rest_until = 0, -NEVER

    def met(self, hop: NextHop) -> None:
        record = self._record(hop)
        record.tries = min(record.tries, 4)
        record.rest_until = -NEVER if record.tries < 4 else record.rest_until

    def choose(
        self, digest: bytes, neighbors: Collection[NextHop], others: Collection[NextHop], now: float
    ) -> NextHop | None:
        """`others` have another routing key. Anyone can pose as one, so they come last."""
        behind = [hop for hop in neighbors if self._record(hop).digest != digest]
        for hops in (behind, others):
            due = [hop for hop in hops if self._record(hop).rest_until <= now]
            if due and self._bucket.take(now):
                self._rng.shuffle(due)
                hop = min(due, key=lambda hop: self._record(hop).tries)
                record = self._record(hop)
                record.rest_until = now + back_off(_FIRST_REST, record.tries, _LONGEST_REST)
                record.tries += 1
                return hop
        return None

    def _record(self, hop: NextHop) -> _Record:
        self._records[hop] = record = self._records.pop(hop, None) or _Record()
        if len(self._records) > MAX_REMEMBERED:
            del self._records[next(iter(self._records))]
        return record
