"""Deciding when to tell neighbours about routes.

Every advertised change gets the next serial number. A neighbour that finds a gap in the serials
asks for what it missed, so news is reliable without being repeated.
"""

from enum import IntEnum

from dsdvd.protocol.addresses import Destination
from dsdvd.protocol.context import Context
from dsdvd.protocol.entry import Entry, broken, record_of
from dsdvd.protocol.messages import Update
from dsdvd.protocol.pacing import NEVER, Bucket

_BATCH = 2000  # Records sent at once; a larger burst would overflow receivers' socket buffers.
_BATCH_GAP = 0.05


class Urgency(IntEnum):
    LAZY = 0  # Rides the next hello, by when it may have changed again.
    SOON = 1
    URGENT = 2


class Advertiser:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.head = 0
        self.trigger_at = NEVER
        self.reminder_at = NEVER  # When to repeat our head, in case urgent news was lost.
        self.dump_at = NEVER
        self._log: dict[Destination, Entry] = {}  # In order of serial.
        self._pending: dict[Destination, Entry] = {}
        self._lazy: dict[Destination, Entry] = {}
        self._urgent = False
        self._triggers = Bucket(rate=10, burst=20)
        self._dump_range: tuple[int, int] | None = None

    @property
    def idle(self) -> bool:
        return not self._pending and not self._lazy

    @property
    def dumping(self) -> bool:
        return self._dump_range is not None

    def note(self, entry: Entry, urgency: Urgency, now: float) -> None:
        (self._pending if urgency else self._lazy)[entry.destination] = entry
        if urgency is Urgency.LAZY or self._urgent:
            return
        settings, rng = self._context.settings, self._context.rng
        if settings.aggregation:
            delay = settings.aggregation_time
        elif urgency is Urgency.URGENT:
            delay = rng.uniform(0.001, 0.01)
        elif self.trigger_at == NEVER:
            delay = rng.uniform(0.2, 0.4)
        else:
            return
        self._urgent = urgency is Urgency.URGENT
        self.trigger_at = min(self.trigger_at, max(now + delay, self._triggers.ready_at()))

    def repeat(self, entry: Entry, now: float) -> None:
        """Advertise an entry again although it has not changed."""
        self._log.pop(entry.destination, None)
        self.note(entry, Urgency.URGENT, now)

    def withhold(self, entry: Entry) -> None:
        self._pending.pop(entry.destination, None)
        self._lazy.pop(entry.destination, None)

    def forget(self, entry: Entry) -> None:
        self.withhold(entry)
        self._log.pop(entry.destination, None)

    def flush(self, now: float, *, everything: bool) -> Update | None:
        """Commit pending changes to the log, and return them."""
        urgent, self._urgent, self.trigger_at = self._urgent, False, NEVER
        after = self.head
        changed: list[Entry] = []
        if everything and self._lazy:
            self._pending, self._lazy = self._lazy | self._pending, {}
        pending = self._pending
        while pending and len(changed) < _BATCH:
            entry = pending.popitem()[1]
            if self._commit(entry):
                changed.append(entry)
        if pending:
            self._urgent, self.trigger_at = urgent, now + _BATCH_GAP
        if not changed:
            return None
        self._triggers.take(now)
        if urgent and self._context.settings.fast_repair:
            self.reminder_at = now + self._context.rng.uniform(0.08, 0.12)
        return self._update(changed, after, self.head, now)

    def since(self, after: int, now: float) -> Update:
        """The next batch of changes after a serial."""
        later = []
        for entry in reversed(self._log.values()):
            if entry.serial <= after:
                break
            later.append(entry)
        later.reverse()
        upto = later[_BATCH - 1].serial if len(later) > _BATCH else self.head
        return self._update(later[:_BATCH], min(after, upto), upto, now)

    def dump(self, interval: float, now: float) -> Update:
        """The next batch of a full dump, which is repeated every `interval`."""
        after, end = self._dump_range or (0, self.head)
        update = self.since(after, now)
        reached = update.serials[-1] if len(update.records) == _BATCH else end
        if reached < end:
            self._dump_range, self.dump_at = (reached, end), now + _BATCH_GAP
        else:
            self._dump_range = None
            self.dump_at = now + interval * self._context.rng.uniform(0.95, 1)
        return update

    def _commit(self, entry: Entry) -> bool:
        route, last = entry.route, entry.advertised
        if entry.refused:
            route = broken(route.sequence)
        if route.sequence & 1:
            if last is None:
                return False
        else:
            entry.raise_best(route.sequence, route.cost)
        if last is not None and route[:3] == last[:3] and entry.destination in self._log:
            return False
        self.head += 1
        entry.advertised, entry.serial = route, self.head
        self._log.pop(entry.destination, None)
        self._log[entry.destination] = entry
        return True

    def _update(self, entries: list[Entry], after: int, upto: int, now: float) -> Update:
        records = [record_of(e.destination, e.advertised, now) for e in entries if e.advertised]
        serials = [entry.serial for entry in entries]
        if self._context.settings.fast_repair:
            return Update(records, after, upto, self.head, serials)
        return Update(records, serials=serials)
