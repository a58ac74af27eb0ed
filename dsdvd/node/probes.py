"""The link-layer probes that await an answer.

On a congested link the answer to a probe can sit in a queue, while other frames from the same
neighbour keep arriving. So once a probe is overdue, the node listens for any frame at all.
"""

from dataclasses import dataclass
from math import inf

from dsdvd.protocol.events import NextHop

_PATIENCE = 0.08  # Before listening, and between one frame and listening for the next.
_GIVE_UP = 3.0


@dataclass(slots=True)
class _Wait:
    until: float
    listen_at: float


class Probes:
    def __init__(self) -> None:
        self.overdue: set[NextHop] = set()
        self.due_at = inf
        self._waits: dict[NextHop, _Wait] = {}
        self._unanswered: dict[NextHop, list[float]] = {}  # When each was sent.

    def awaits_answer(self, interface: str) -> bool:
        return any(hop.interface == interface for hop in self._waits)

    def sent(self, hop: NextHop, now: float) -> None:
        self._waits.setdefault(hop, _Wait(now, now + _PATIENCE)).until = now + _GIVE_UP
        self._unanswered = {
            other: recent
            for other, times in self._unanswered.items()
            if (recent := [at for at in times if at > now - _GIVE_UP])
        }
        self._unanswered.setdefault(hop, []).append(now)
        self._review(now)

    def answered(self, hop: NextHop, arrived_at: float | None, now: float) -> float | None:
        """The round trip, if it can be told. An answer does not say which probe it is for."""
        self._waits.pop(hop, None)
        self._review(now)
        if not (times := self._unanswered.get(hop)):
            return None
        sent_at = times.pop()
        if times or arrived_at is None or not sent_at < arrived_at <= now:
            return None
        return arrived_at - sent_at

    def seen(self, hop: NextHop, now: float) -> None:
        """Some other frame has come from an overdue neighbour."""
        self._waits[hop].listen_at = now + _PATIENCE
        self._review(now)

    def advance(self, now: float) -> None:
        if now >= self.due_at:
            self._review(now)

    def remove_interface(self, name: str, now: float) -> None:
        self._waits = {hop: wait for hop, wait in self._waits.items() if hop.interface != name}
        self._review(now)

    def _review(self, now: float) -> None:
        waits = self._waits = {hop: wait for hop, wait in self._waits.items() if now < wait.until}
        self.overdue = {hop for hop, wait in waits.items() if now >= wait.listen_at}
        self.due_at = min(
            (wait.until if now >= wait.listen_at else wait.listen_at for wait in waits.values()),
            default=inf,
        )
