"""From table entries to the one route per prefix that the kernel should hold."""

from collections.abc import Callable, Mapping
from itertools import islice

from dsdvd.protocol.addresses import (
    Prefix,
    contains,
    origin_of,
    prefix_of,
)
from dsdvd.protocol.core.anycast import NearestOrigin
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.entry import Entry
from dsdvd.protocol.core.neighbor import Neighbor
from dsdvd.protocol.core.unreachable import UnreachableRoutes
from dsdvd.protocol.events import UNREACHABLE, NextHop
from dsdvd.protocol.pacing import NEVER, take_some

_AT_ONCE = 128  # Prefixes decided in one call.


class Forwarding:
    def __init__(
        self,
        context: Context,
        adopted: Mapping[Prefix, NextHop],
        adoption_time: float,
        origins: NearestOrigin,
        ask: Callable[[Neighbor, float], None] | None = None,
    ) -> None:
        """`ask` finds out how much a neighbour knows, in a profile that keeps offers."""
        self._context = context
        self._ask = ask
        self._origins = origins
        self.routes: dict[Prefix, NextHop] = dict(adopted)
        self.adopted = {prefix: hop for prefix, hop in adopted.items() if hop != UNREACHABLE}
        self.chosen = origins.chosen  # For offered networks only.
        self._refused: set[Prefix] = set()
        self._offered: dict[Prefix, list[Entry]] = {}
        self._dirty: dict[Prefix, None] = {}
        self._changes: dict[Prefix, NextHop | None] = {}
        self._before: dict[Prefix, NextHop | None] = {}
        self._covers: set[Prefix] = set()  # New routes, round lost prefixes that may need holding.
        self._unreachable = UnreachableRoutes(context, keeps_offers=ask is not None)
        self._lost: set[Prefix] = set()
        self._held = {prefix for prefix, hop in adopted.items() if hop == UNREACHABLE}
        for prefix in self.adopted:
            self._unreachable.note_route(prefix, True)
        self._adoption_ends_at = self._held_at = context.started_at + adoption_time
        self._poll_at = self._held_at if self._held else NEVER
        self._backlog_at = NEVER

    @property
    def settled(self) -> bool:
        """Whether `advance` has left nothing undecided. Until then nothing may be advertised."""
        return self._backlog_at == NEVER

    def entries_for(self, prefix: Prefix) -> list[Entry]:
        offered = self._offered.get(prefix, [])
        host = self._context.entries.get(prefix)
        return [host, *offered] if host else offered

    def add(self, entry: Entry) -> None:
        prefix = prefix_of(entry.destination)
        entry.refused = prefix in self._refused
        if origin_of(entry.destination):
            self._offered.setdefault(prefix, []).append(entry)
        self.touch(entry)

    def discard(self, entry: Entry) -> None:
        prefix = prefix_of(entry.destination)
        if origin_of(entry.destination):
            self._offered[prefix].remove(entry)
        self.touch(entry)

    def is_offered(self, entry: Entry) -> bool:
        """Whether its prefix is offered as a network, and so may have several origins."""
        return bool(self._offered) and prefix_of(entry.destination) in self._offered

    def touch(self, entry: Entry) -> None:
        self._dirty[prefix_of(entry.destination)] = None

    def set_refused(self, prefix: Prefix, refused: bool) -> list[Entry]:
        """Returns the entries that this changes."""
        if refused == (prefix in self._refused) or prefix not in self.routes:
            return []
        self._refused.symmetric_difference_update((prefix,))
        entries = self.entries_for(prefix)
        for entry in entries:
            entry.refused = refused and not entry.local
        return entries

    def disown(self, stale: Callable[[Prefix, NextHop], bool]) -> None:
        """Give up adopted routes that have turned out to be stale."""
        for prefix in [prefix for prefix, hop in self.adopted.items() if stale(prefix, hop)]:
            del self.adopted[prefix]
            self._unreachable.set_disowned(prefix, True)
            self._dirty[prefix] = None

    def next_deadline(self) -> float:
        adoption_ends_at = self._adoption_ends_at if self.adopted else NEVER
        choose_at = self._origins.timers.next_at()
        return min(adoption_ends_at, self._poll_at, self._backlog_at, choose_at)

    def advance(self, now: float) -> None:
        if self.adopted and now >= self._adoption_ends_at:
            self.disown(lambda prefix, hop: True)
        if now >= self._poll_at:
            self._dirty.update(dict.fromkeys(self._held))
            unaware = (
                n
                for prefix in islice(self._held, _AT_ONCE)
                for n in self._unreachable.unaware(prefix, self.entries_for(prefix), now)
            )
            for neighbor in dict.fromkeys(unaware):
                if self._ask:
                    self._ask(neighbor, now)
            self._poll_at = NEVER
        if now >= self._origins.timers.next_at():
            self._dirty.update(dict.fromkeys(self._origins.timers.pop_due(now)))
        left = _AT_ONCE
        while self._dirty and left:
            for prefix in take_some(self._dirty, left):
                self._decide(prefix, now)
                left -= 1
        self._backlog_at = now if self._dirty else NEVER
        if self._held and self._poll_at == NEVER and not self._dirty:
            # Unaware neighbours are asked ever more rarely, as the newest held route ages.
            self._poll_at = now + max(self._context.timing.retry, (now - self._held_at) / 8)

    def take_changes(self) -> dict[Prefix, NextHop | None]:
        """A new cover goes last, once all that it covers has been decided."""
        if not self._changes:
            return {}
        changes, before = self._changes, self._before
        covers = {prefix: changes.pop(prefix) for prefix in self._covers}
        if self._dirty:
            self._changes, self._before = covers, {prefix: before[prefix] for prefix in covers}
        else:
            changes.update(covers)
            self._changes, self._before, self._covers = {}, {}, set()
        return {prefix: hop for prefix, hop in changes.items() if hop != before[prefix]}

    def clear(self) -> None:
        for prefix in list(self.routes):
            self._set(prefix, None)
        self._dirty.clear()

    def _decide(self, prefix: Prefix, now: float) -> None:
        entries = self.entries_for(prefix)
        if prefix in self._offered:
            best = self._origins.choose(prefix, entries, self.adopted.get(prefix), now)
            if not self._offered[prefix]:
                del self._offered[prefix]
                self._origins.forget(prefix)
        else:
            best = entries[0] if entries and entries[0].reachable else None
        hop: NextHop | None = None
        if best is not None:
            self.adopted.pop(prefix, None)
            self._unreachable.set_disowned(prefix, False)
            self._lost.discard(prefix)
            hop = best.via.hop if best.via else None
        elif prefix in self.adopted:
            return
        elif not entries and not self._unreachable.inherited(prefix, now):
            self._unreachable.set_disowned(prefix, False)
            self._lost.discard(prefix)
        else:
            self._lost.add(prefix)
            if self._unreachable.needed(prefix, entries, now):
                hop = UNREACHABLE
                if prefix not in self._held:
                    self._held_at = now
                    self._poll_at = min(self._poll_at, now + self._context.timing.retry)
        if hop != self.routes.get(prefix):
            self._set(prefix, hop)

    def _set(self, prefix: Prefix, hop: NextHop | None) -> None:
        self._before.setdefault(prefix, self.routes.get(prefix))
        self._changes[prefix] = hop
        if hop is None:
            del self.routes[prefix]
        else:
            self.routes[prefix] = hop
        if hop == UNREACHABLE:
            self._held.add(prefix)
        else:
            self._held.discard(prefix)
        routed = hop is not None and hop != UNREACHABLE
        if not routed and prefix in self._refused:
            self._refused.remove(prefix)
            for entry in self.entries_for(prefix):
                entry.refused = False
        if self._unreachable.note_route(prefix, routed):
            affected = self._lost if routed else self._held
            inside = {p: None for p in affected if p != prefix and contains(prefix, p)}
            self._dirty.update(inside)
            if routed and inside:
                self._covers.add(prefix)
