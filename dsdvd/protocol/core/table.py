"""The routing table: admitting, changing, breaking and forgetting entries.

How an offer becomes a route differs between the profiles, and is left to a subclass.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import ClassVar

from dsdvd.protocol.addresses import IPV6, Destination, length_of, origin_of
from dsdvd.protocol.core import selection
from dsdvd.protocol.core.advertiser import Advertiser, Urgency
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.entry import Entry, Need, broken
from dsdvd.protocol.core.forwarding import Forwarding
from dsdvd.protocol.core.neighbor import Neighbor, Offer
from dsdvd.protocol.core.origin import Origin
from dsdvd.protocol.events import LimitReached
from dsdvd.protocol.messages import INFINITY, MAX_HOPS, OLD, Record
from dsdvd.protocol.pacing import NEVER, Timers, take_some
from dsdvd.protocol.sequence import newer

OFFERS_PER_DESTINATION = 16  # On average; bounds memory when many neighbours offer everything.
_MAX_DECLINED = 128  # For each neighbour.
# Entries dealt with in one call. The rest stay as they are until a later `advance`, as if the news
# had come later, so that a large table cannot keep hellos and probes waiting.
_AT_ONCE = 128


@dataclass
class Table(ABC):
    rule: ClassVar[str]  # How it chooses, for people.

    context: Context
    accepts: Callable[[Destination], bool]
    origin: Origin
    advertiser: Advertiser
    forwarding: Forwarding
    timers: Timers = field(default_factory=Timers, init=False)
    _unreviewed: dict[Destination, None] = field(default_factory=dict, init=False)
    _unfiltered: dict[Destination, None] = field(default_factory=dict, init=False)
    _backlog_at: float = field(default=NEVER, init=False)

    @abstractmethod
    def review(self, entry: Entry, now: float) -> None:
        """Look again at an entry whose timer is due or whose offers may have changed."""

    @abstractmethod
    def neighbor_changed(self, neighbor: Neighbor, now: float) -> None:
        """Its link came up, went down or changed cost."""

    @abstractmethod
    def _on_offer(self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float) -> None:
        """An offer with an odd number is a retraction."""

    def learn(self, neighbor: Neighbor, records: Sequence[Record], now: float) -> None:
        context, entries, offers = self.context, self.context.entries, neighbor.offers
        settings = context.settings
        room = OFFERS_PER_DESTINATION * settings.max_destinations
        room -= sum([len(other.offers) for other in context.neighbors.values()])
        for destination, sequence, hops, cost, age in records:
            known = offers.get(destination)
            if known and known[0] == sequence and known[2] == cost and known[1] == hops:
                continue
            if hops >= MAX_HOPS or cost + neighbor.link.cost >= INFINITY:
                sequence |= 1
            entry = entries.get(destination)
            if destination > IPV6 and self._is_withdrawn(destination):
                self._disclaim(destination, Offer(sequence, hops, cost, now - age), now)
                continue
            if neighbor.declined:
                neighbor.declined.discard(destination)
            if (entry is None or not (entry.via or entry.local)) and not self._wanted(destination):
                if not sequence & 1:
                    self._decline(neighbor, destination)
                continue
            if entry is None:
                if sequence & 1 or (entry := self._admit(destination, now)) is None:
                    continue
            elif entry.local:
                dated = neighbor.peer.dates_numbers and not sequence & 1
                self.origin.heard(entry, sequence, age if dated else OLD, now)
                continue
            if not sequence & 1:
                if known is None and (room := room - 1) < 0:
                    self._refuse()
                    continue
                entry.observe(sequence, cost + neighbor.link.cost, now, settings)
            self._on_offer(entry, neighbor, Offer(sequence, hops, cost, now - age), now)

    def is_safe(self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float) -> bool:
        feasible = selection.is_feasible(entry, neighbor, offer)
        return feasible and self._passes_guard(entry, neighbor, offer, now)

    def reconsider(self, destinations: Iterable[Destination], now: float) -> None:
        rest = iter(destinations)
        for destination in islice(rest, _AT_ONCE):
            entry = self.context.entries.get(destination)
            if entry is not None and not entry.local:
                self.review(entry, now)
        for destination in rest:
            self._unreviewed[destination], self._backlog_at = None, now

    def drop_offers(self, neighbor: Neighbor, destinations: list[Destination], now: float) -> None:
        for destination in destinations:
            neighbor.offers.pop(destination, None)
        self.reconsider(destinations, now)

    def set_local(self, destinations: set[Destination], now: float) -> None:
        entries = self.context.entries
        for destination in sorted(self.origin.entries.keys() - destinations):
            entry = entries[destination]
            self.origin.release(entry)
            entry.advertised = entry.advertised or entry.route  # An earlier run may have said it.
            self._lose(entry, entry.route.sequence, now)
        for destination in sorted(destinations - self.origin.entries.keys()):
            entry = entries.get(destination) or self._create(destination, now)
            self._purge(entry)
            entry.guarded = entry.refused = False
            self.origin.claim(entry, now)
            self.forwarding.touch(entry)

    def route_wanted(self, entry: Entry, now: float) -> None:
        """A packet is waiting for it."""
        return

    def set_filter(self, accepts: Callable[[Destination], bool], now: float) -> None:
        self.accepts = accepts
        self._unfiltered = dict.fromkeys(self.context.entries)
        self._filter_some(now)

    def next_deadline(self) -> float:
        return min(self._backlog_at, self.timers.next_at())

    def advance(self, now: float) -> None:
        if now < self.next_deadline():
            return
        if self._backlog_at != NEVER:
            for entry in map(self.context.entries.get, take_some(self._unreviewed, _AT_ONCE)):
                if entry and not entry.local:
                    self.review(entry, now)
                    self.forwarding.touch(entry)  # Its link may have been down meanwhile.
            self._filter_some(now)
        for destination in islice(self.timers.pop_due(now), _AT_ONCE):
            entry = self.context.entries[destination]
            if not entry.local:
                self.review(entry, now)
            if not entry.reachable:
                forget_at = entry.installed_at + self.context.settings.memory_time
                if now >= forget_at:
                    self._forget(entry, now)
                else:
                    self.timers.set(destination, forget_at)

    def _filter_some(self, now: float) -> None:
        for entry in map(self.context.entries.get, take_some(self._unfiltered, _AT_ONCE)):
            if entry and not entry.local and not self._wanted(entry.destination):
                if entry.via:
                    self._decline(entry.via, entry.destination)
                self._purge(entry)
                self._lose(entry, entry.route.sequence, now)
        self._backlog_at = now if self._unfiltered or self._unreviewed else NEVER

    def _take(self, entry: Entry, via: Neighbor, offer: Offer, now: float) -> bool:
        """Route by this offer; whether that changed anything."""
        old, cost = entry.route, offer.cost + via.link.cost
        if via is not entry.via:
            entry.route_via(via, now)
            self.forwarding.touch(entry)
        elif old.sequence == offer.sequence and old.cost == cost and old.hops == offer.hops + 1:
            return False
        elif self.forwarding.is_offered(entry):
            self.forwarding.touch(entry)  # Another origin may now be nearer.
        entry.route = Offer(offer.sequence, offer.hops + 1, cost, offer.born_at)
        if entry.guarded and offer.born_at > self.context.started_at:
            entry.guarded = False
            entry.raise_best(offer.sequence, INFINITY)
        return True

    def _lose(self, entry: Entry, sequence: int, now: float) -> None:
        if entry.reachable:
            entry.route_via(None, now)
            entry.settled_at = NEVER
            self.forwarding.touch(entry)
            self.timers.set(entry.destination, now + self.context.settings.memory_time)
        elif sequence | 1 == entry.route.sequence:
            return
        entry.route = broken(sequence)
        self.advertiser.note(entry, Urgency.URGENT, now)

    def _passes_guard(self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float) -> bool:
        if not (entry.guarded or self.context.just_started(now)) or neighbor is entry.via:
            return True
        if origin_of(entry.destination):
            # Until we have its whole table, we can't know what else it routes through us.
            if not neighbor.sync.complete:
                return False
        elif self.forwarding.adopted.get(entry.destination) == neighbor.hop:
            return True  # For hosts only: a network's kernel route doesn't name its origin.
        return selection.passes_guard(offer, self.context.started_at)

    def _is_withdrawn(self, destination: Destination) -> bool:
        own = self.origin.entries
        return origin_of(destination) in own and destination not in own

    def _disclaim(self, destination: Destination, offer: Offer, now: float) -> None:
        """Retract a network that is offered in our name, as an earlier run may have done."""
        entries = self.context.entries
        if offer.sequence & 1 or len(entries) >= self.context.settings.max_destinations:
            return
        entry = entries.get(destination) or self._create(destination, now)
        if entry.advertised is None or newer(offer.sequence, entry.route.sequence):
            entry.route = entry.advertised = offer
            self._lose(entry, offer.sequence, now)

    def _wanted(self, destination: Destination) -> bool:
        return origin_of(destination) not in self.origin.entries and self.accepts(destination)

    def _decline(self, neighbor: Neighbor, destination: Destination) -> None:
        """Remembered only so that the owner can be told. A default route matters most to them."""
        self.context.counters["records_filtered"] += 1
        if len(neighbor.declined) < _MAX_DECLINED * (1 if length_of(destination) else 2):
            neighbor.declined.add(destination)

    def _admit(self, destination: Destination, now: float) -> Entry | None:
        context = self.context
        if len(context.entries) >= context.settings.max_destinations:
            self._refuse()
            return None
        self.timers.set(destination, now + context.settings.memory_time)
        return self._create(destination, now)

    def _refuse(self) -> None:
        self.context.counters["destinations_refused"] += 1
        self.context.report(LimitReached("destinations"))

    def _create(self, destination: Destination, now: float) -> Entry:
        context = self.context
        entry = Entry(destination, broken(0), now, context.settings.settling_time)
        entry.guarded = context.just_started(now)
        context.entries[destination] = entry
        self.forwarding.add(entry)
        return entry

    def _purge(self, entry: Entry) -> None:
        entry.need, entry.ask_at = Need.NONE, NEVER
        for neighbor in self.context.neighbors.values():
            neighbor.offers.pop(entry.destination, None)

    def _forget(self, entry: Entry, now: float) -> None:
        """Nobody can still rely on what we said, so any offer is safe again."""
        destination = entry.destination
        del self.context.entries[destination]
        self.timers.cancel(destination)
        self.advertiser.forget(entry)
        self.forwarding.discard(entry)
        offered = any(destination in n.offers for n in self.context.neighbors.values())
        if offered and self._wanted(destination) and (fresh := self._admit(destination, now)):
            self.review(fresh, now)
        else:
            self._purge(entry)
