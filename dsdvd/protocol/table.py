"""The routing table: taking in records, choosing routes, and expiring them."""

from collections.abc import Callable, Iterable, Sequence

from dsdvd.protocol import selection
from dsdvd.protocol.addresses import Destination, origin_of
from dsdvd.protocol.advertiser import Advertiser, Urgency
from dsdvd.protocol.context import Context
from dsdvd.protocol.entry import Entry, broken
from dsdvd.protocol.events import LimitReached
from dsdvd.protocol.forwarding import Forwarding
from dsdvd.protocol.messages import HOP_COST, INFINITY, MAX_HOPS, OLD, Record
from dsdvd.protocol.neighbor import Neighbor, Offer
from dsdvd.protocol.origin import Origin
from dsdvd.protocol.pacing import NEVER, Timers
from dsdvd.protocol.requests import Need, Requests
from dsdvd.protocol.sequence import newer, next_even

OFFERS_PER_DESTINATION = 16  # On average; bounds memory when many neighbours offer everything.


class Table:
    def __init__(
        self,
        context: Context,
        accepts: Callable[[Destination], bool],
        origin: Origin,
        advertiser: Advertiser,
        forwarding: Forwarding,
        requests: Requests,
    ) -> None:
        self._context = context
        self._entries = context.entries
        self.accepts = accepts
        self._origin = origin
        self._advertiser = advertiser
        self._forwarding = forwarding
        self._requests = requests
        self.timers = Timers()

    def learn(self, neighbor: Neighbor, records: Sequence[Record], now: float) -> None:
        context, entries, offers = self._context, self._entries, neighbor.offers
        settings = context.settings
        room = OFFERS_PER_DESTINATION * settings.max_destinations
        room -= sum(len(other.offers) for other in context.neighbors.values())
        if neighbor.stale:
            neighbor.stale.difference_update(record.destination for record in records)
        for destination, sequence, hops, cost, age in records:
            known = offers.get(destination)
            if known and known[0] == sequence and known[2] == cost and known[1] == hops:
                continue
            if hops >= MAX_HOPS or cost + neighbor.cost >= INFINITY:
                sequence |= 1
            entry = entries.get(destination)
            if entry is None:
                if sequence & 1 or (entry := self._admit(destination, now)) is None:
                    continue
            elif entry.local:
                self._origin.heard(entry, sequence, OLD if sequence & 1 else age, now)
                continue
            elif not entry.reachable and not self._wanted(destination):
                continue
            offer = Offer(sequence, hops, cost, now - age)
            if not sequence & 1:
                entry.observe(sequence, cost + neighbor.cost, now, settings)
            if not settings.fast_repair:
                self._consider(entry, neighbor, offer, now)
                continue
            if sequence & 1:
                if offers.pop(destination, None) is None:
                    continue
            elif known is None and (room := room - 1) < 0:
                self._refuse()
                continue
            else:
                best = entry.best_sequence
                if hops == 0 and best is not None and newer(best, sequence):
                    # The destination itself is always safe. It has lost its number, and will jump
                    # past ours as soon as it sees our table.
                    offer = Offer(best, 0, 0, -OLD)
                offers[destination] = offer
            self.choose(entry, now)

    def choose(self, entry: Entry, now: float) -> None:
        """The default profile: take the cheapest safe offer, and ask for whatever would be better.

        A newer number alone never displaces a live route. That route gets its settling time to
        catch up, and is then asked to.
        """
        destination, current = entry.destination, entry.via
        via: Neighbor | None = None
        chosen: Offer | None = None
        cost = unsafe_cost = INFINITY
        unsafe: list[Neighbor] = []
        newest_on_offer = False
        for neighbor in self._context.neighbors.values():
            offer = neighbor.offers.get(destination)
            if offer is None or not neighbor.up:
                continue
            total = offer.cost + neighbor.cost
            newest_on_offer |= offer.sequence == entry.newest
            if total > cost or (total == cost and neighbor is not current):
                continue
            if self.is_safe(entry, neighbor, offer, now):
                via, chosen, cost = neighbor, offer, total
            else:
                unsafe.append(neighbor)
                unsafe_cost = min(unsafe_cost, total)

        need = Need.NONE
        if via is None or chosen is None:
            self.lose(entry, entry.route.sequence, now)
            if unsafe:
                need = Need.ROUTE
        else:
            self._take(entry, via, chosen, now)
            if unsafe_cost <= cost - max(2 * HOP_COST, cost // 4):
                need = Need.MUCH_BETTER
            elif entry.guarded:
                need = Need.GUARDED
            elif unsafe_cost < cost:
                need = Need.BETTER
            elif newest_on_offer and chosen.sequence != entry.newest:
                need = Need.LAGGING
        if need or entry.need:
            self._requests.pursue(entry, need, unsafe, now)
            self.timers.set(destination, entry.ask_at)

    def is_safe(self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float) -> bool:
        feasible = selection.is_feasible(entry, neighbor, offer)
        return feasible and self._passes_guard(entry, neighbor, offer, now)

    def neighbor_changed(self, neighbor: Neighbor, now: float) -> None:
        if not neighbor.up:
            self._forwarding.disown(lambda prefix, hop: hop == neighbor.hop)
        if self._context.settings.fast_repair:
            self.reconsider(neighbor.offers, now)
        elif not neighbor.up:
            for entry in self._entries.values():
                if entry.via is neighbor:
                    self.lose(entry, entry.route.sequence, now)

    def reconsider(self, destinations: Iterable[Destination], now: float) -> None:
        for destination in destinations:
            entry = self._entries.get(destination)
            if entry is not None and not entry.local:
                self.choose(entry, now)

    def drop_offers(self, neighbor: Neighbor, destinations: list[Destination], now: float) -> None:
        for destination in destinations:
            neighbor.offers.pop(destination, None)
        self.reconsider(destinations, now)

    def set_local(self, destinations: set[Destination], now: float) -> None:
        for destination in sorted(self._origin.entries.keys() - destinations):
            entry = self._entries[destination]
            self._origin.release(entry)
            entry.advertised = entry.advertised or entry.route  # An earlier run may have said it.
            self.lose(entry, entry.route.sequence, now)
        for destination in sorted(destinations - self._origin.entries.keys()):
            entry = self._entries.get(destination) or self._create(destination, now)
            self._purge(entry)
            entry.guarded = entry.refused = False
            self._origin.claim(entry, now)
            self._forwarding.touch(entry)

    def apply_filter(self, now: float) -> None:
        for entry in self._entries.values():
            if not entry.local and not self._wanted(entry.destination):
                self._purge(entry)
                self.lose(entry, entry.route.sequence, now)

    def lose(self, entry: Entry, sequence: int, now: float) -> None:
        if entry.reachable:
            entry.via, entry.installed_at, entry.settled_at = None, now, NEVER
            self._forwarding.touch(entry)
            self.timers.set(entry.destination, now + self._context.settings.memory_time)
        elif sequence | 1 == entry.route.sequence:
            return
        entry.route = broken(sequence)
        self._advertiser.note(entry, Urgency.URGENT, now)

    def advance(self, now: float) -> None:
        settings = self._context.settings
        for destination in self.timers.pop_due(now):
            entry = self._entries[destination]
            if entry.local:
                continue
            if settings.fast_repair:
                self.choose(entry, now)
            elif entry.reachable:
                self._age(entry, now)
            if not entry.reachable:
                forget_at = entry.installed_at + settings.memory_time
                if now >= forget_at:
                    self._forget(entry, now)
                else:
                    self.timers.set(destination, forget_at)

    def _consider(self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float) -> None:
        """The classic profile: no memory of offers, so each is taken or dropped as it comes."""
        route = entry.route
        if offer.sequence & 1:
            if newer(offer.sequence, route.sequence):
                self.lose(entry, offer.sequence, now)
            return
        if offer.hops == 0 and not neighbor.instance and newer(route.sequence, offer.sequence):
            # A restarted ns-3 node never jumps past its old number, so we stand in for it.
            kept = route.sequence if neighbor is entry.via else next_even(route.sequence)
            offer = offer._replace(sequence=kept)
        if selection.supersedes(entry, offer.sequence, offer.cost + neighbor.cost):
            if not self._passes_guard(entry, neighbor, offer, now):
                if entry.reachable and not entry.guarded and offer.sequence != route.sequence:
                    self.lose(entry, offer.sequence, now)  # Shows the destination what to pass.
                return
            self._take(entry, neighbor, offer, now)
        elif neighbor is not entry.via or offer.sequence != route.sequence:
            return
        entry.refreshed_at = now
        self._age(entry, now)

    def _age(self, entry: Entry, now: float) -> None:
        expires_at = entry.refreshed_at + self._context.settings.hold_time
        if now >= expires_at:
            self.lose(entry, entry.route.sequence, now)
            return
        if now >= entry.settled_at:
            entry.settled_at = NEVER
            self._advertiser.note(entry, Urgency.URGENT, now)
        self.timers.set(entry.destination, min(expires_at, entry.settled_at))

    def _take(self, entry: Entry, via: Neighbor, offer: Offer, now: float) -> None:
        old, cost = entry.route, offer.cost + via.cost
        if via is not entry.via:
            entry.via, entry.installed_at = via, now
            self._forwarding.touch(entry)
        elif old.sequence == offer.sequence and old.cost == cost and old.hops == offer.hops + 1:
            return
        entry.route = Offer(offer.sequence, offer.hops + 1, cost, offer.born_at)
        if entry.guarded and offer.born_at > self._context.started_at:
            entry.guarded = False
            entry.raise_best(offer.sequence, INFINITY)
        offered = origin_of(entry.destination)
        if offered:
            self._forwarding.touch(entry)

        last = entry.advertised
        urgency = Urgency.URGENT
        if self._requests.answered(entry, now) or last is None or last.sequence & 1:
            pass
        elif self._context.settings.fast_repair:
            # Nodes choose between a network's origins by cost, so they must agree on it quickly.
            if not (offered and cost != last.cost):
                clear = abs(cost - last.cost) >= max(HOP_COST, last.cost // 4)
                urgency = Urgency.SOON if clear else Urgency.LAZY
        elif cost != last.cost:
            entry.settled_at = min(entry.settled_at, now + entry.settling_time)
            self._advertiser.withhold(entry)
            return
        entry.settled_at = NEVER
        self._advertiser.note(entry, urgency, now)

    def _passes_guard(self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float) -> bool:
        context = self._context
        just_started = context.just_started(now)
        if not (just_started or entry.guarded) or neighbor is entry.via:
            return True
        if origin_of(entry.destination):
            # Until we have its whole table, we can't know what else it routes through us.
            if not neighbor.complete:
                return False
        elif self._forwarding.adopted.get(entry.destination) == neighbor.hop:
            return True  # For hosts only: a network's kernel route doesn't name its origin.
        return selection.passes_guard(entry, offer, context.started_at, just_started)

    def _wanted(self, destination: Destination) -> bool:
        return origin_of(destination) not in self._origin.entries and self.accepts(destination)

    def _admit(self, destination: Destination, now: float) -> Entry | None:
        if not self._wanted(destination):
            self._context.counters["records_filtered"] += 1
            return None
        if len(self._entries) >= self._context.settings.max_destinations:
            self._refuse()
            return None
        entry = self._create(destination, now)
        self.timers.set(destination, now + self._context.settings.memory_time)
        return entry

    def _refuse(self) -> None:
        self._context.counters["destinations_refused"] += 1
        self._context.report(LimitReached("destinations"))

    def _create(self, destination: Destination, now: float) -> Entry:
        context = self._context
        entry = Entry(destination, broken(0), now, context.settings.settling_time)
        entry.guarded = context.just_started(now)
        self._entries[destination] = entry
        self._forwarding.add(entry)
        return entry

    def _purge(self, entry: Entry) -> None:
        entry.need, entry.ask_at = Need.NONE, NEVER
        for neighbor in self._context.neighbors.values():
            neighbor.offers.pop(entry.destination, None)

    def _forget(self, entry: Entry, now: float) -> None:
        """Nobody can still rely on what we said, so any offer is safe again."""
        destination = entry.destination
        del self._entries[destination]
        self.timers.cancel(destination)
        self._advertiser.forget(entry)
        self._forwarding.discard(entry)
        offered = any(destination in n.offers for n in self._context.neighbors.values())
        if offered and (fresh := self._admit(destination, now)):
            self.choose(fresh, now)
        else:
            self._purge(entry)
