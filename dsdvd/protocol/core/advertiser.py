"""Deciding when to tell neighbours about routes, and the log of what they have been told.

Every advertised change gets the next serial number. An incremental update is the end of the log,
and a full dump is all of it.
"""

from enum import IntEnum

from dsdvd.protocol.addresses import Destination
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.entry import Entry, broken, record_of
from dsdvd.protocol.messages import Update
from dsdvd.protocol.pacing import NEVER, Bucket

BATCH = 500  # Records sent at once, which takes a few milliseconds.
BATCH_GAP = 0.0125  # Any faster, and receivers' socket buffers would overflow.
_DUMP_JITTER = 0.05


class Urgency(IntEnum):
    MINOR = 0  # Waits for the next full dump.
    LAZY = 1  # Rides the next hello, by when it may have changed again.
    URGENT = 2


class Advertiser:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.head = 0
        self.urgent_head = 0  # The head after the latest urgent change.
        self.trigger_at = NEVER
        self.dump_at = NEVER
        self._log: dict[Destination, Entry] = {}  # In order of serial.
        self._pending: dict[Destination, Entry] = {}
        self._lazy: dict[Destination, Entry] = {}
        self._minor: dict[Destination, Entry] = {}
        self._triggers = Bucket(1, 1)

    @property
    def idle(self) -> bool:
        return not self._pending and not self._lazy

    def note(self, entry: Entry, urgency: Urgency, now: float) -> None:
        if urgency is Urgency.MINOR:
            self._minor[entry.destination] = entry
            return
        (self._lazy if urgency is Urgency.LAZY else self._pending)[entry.destination] = entry
        if urgency is Urgency.LAZY or self.trigger_at != NEVER:
            return
        settings, timing = self._context.settings, self._context.timing
        if settings.aggregation:
            delay = settings.aggregation_time
        else:
            delay = self._context.rng.uniform(timing.jitter / 10, timing.jitter)
        self._triggers.resize(1 / timing.trigger_gap, max(2, round(2 / timing.trigger_gap)))
        self.trigger_at = max(now + delay, self._triggers.ready_at())

    def repeat(self, entry: Entry, now: float) -> None:
        """Advertise an entry again although it has not changed."""
        self._log.pop(entry.destination, None)
        self.note(entry, Urgency.URGENT, now)

    def withhold(self, entry: Entry) -> None:
        self._pending.pop(entry.destination, None)
        self._lazy.pop(entry.destination, None)
        self._minor.pop(entry.destination, None)

    def forget(self, entry: Entry) -> None:
        self.withhold(entry)
        self._log.pop(entry.destination, None)

    def dump_by(self, at: float) -> None:
        self.dump_at = min(self.dump_at, at)

    def dump_again(self, interval: float, now: float) -> None:
        self._lazy, self._minor = self._minor | self._lazy, {}
        self.dump_at = now + interval * self._context.rng.uniform(1 - _DUMP_JITTER, 1)

    def commit(self, now: float, *, everything: bool) -> None:
        """Move pending changes to the log."""
        triggered = now >= self.trigger_at
        urgent, self.trigger_at = self.trigger_at != NEVER, NEVER
        before = self.head
        if everything and self._lazy:
            self._pending, self._lazy = self._lazy | self._pending, {}
        pending = self._pending
        while pending and self.head - before < BATCH:
            self._commit(pending.popitem()[1])
        if pending:
            self.trigger_at = now + BATCH_GAP
        if self.head > before:
            if triggered:
                self._triggers.take(now)
            if urgent:
                self.urgent_head = self.head

    def changes(self, after: int, upto: int, now: float, limit: int = BATCH) -> Update:
        """Those with serials in (`after`, `upto`], or the first `limit` of them."""
        later = []
        for entry in reversed(self._log.values()):
            if entry.serial <= after:
                break
            if entry.serial <= upto:
                later.append(entry)
        later.reverse()
        if len(later) > limit:
            del later[limit:]
            upto = later[-1].serial
        return self._update(later, min(after, upto), upto, now)

    def change_of(self, entry: Entry, now: float) -> Update:
        """Its latest, without a walk through the log."""
        logged = [entry] if entry.destination in self._log else []
        return self._update(logged, entry.serial - 1, entry.serial, now)

    def _update(self, entries: list[Entry], after: int, upto: int, now: float) -> Update:
        records = [record_of(e.destination, e.advertised, now) for e in entries if e.advertised]
        return Update(records, after, upto, self.head, [e.serial for e in entries])

    def _commit(self, entry: Entry) -> None:
        route, last = entry.offer, entry.advertised
        if not (self._context.relaying or entry.local):
            route = broken(route.sequence)
        if route.sequence & 1:
            if last is None:
                return
        else:
            entry.raise_best(route.sequence, route.cost)
        if last is not None and route[:3] == last[:3] and entry.destination in self._log:
            return
        self.head += 1
        entry.advertised, entry.serial = route, self.head
        self._log.pop(entry.destination, None)
        self._log[entry.destination] = entry
