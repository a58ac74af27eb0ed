"""The default profile's choice: keep every offer, use the cheapest safe one, and ask for better.

A newer number alone never displaces a live route. That route gets a few hellos to catch up, and
is then asked to.
"""

from dataclasses import dataclass, field

from dsdvd.protocol.addresses import Destination
from dsdvd.protocol.core.advertiser import Urgency
from dsdvd.protocol.core.entry import Entry, Need
from dsdvd.protocol.core.neighbor import Neighbor, Offer
from dsdvd.protocol.core.table import Table
from dsdvd.protocol.default.requests import Requests
from dsdvd.protocol.messages import HOP_COST, INFINITY, OLD
from dsdvd.protocol.sequence import newer

_STICKINESS = 0.125  # A rival must be cheaper by this part of the cost, or by a whole hop.
_MUCH = 0.4  # An unsafe offer that is cheaper by this part is worth an urgent request.
_SLIGHT = 0.25  # A measured cost that has moved by less than this part is no news.


@dataclass
class DefaultTable(Table):
    rule = "the cheapest loop-free offer"

    requests: Requests
    lost: set[Destination] = field(default_factory=set)  # Since `take_lost`.

    def take_lost(self) -> set[Destination]:
        lost, self.lost = self.lost, set()
        return lost

    def review(self, entry: Entry, now: float) -> None:
        destination, current = entry.destination, entry.via
        via: Neighbor | None = None
        chosen: Offer | None = None
        cost = unsafe_cost = INFINITY
        unsafe: list[Neighbor] = []
        newest_on_offer = False
        for neighbor in self.context.neighbors.values():
            offer = neighbor.offers.get(destination)
            if offer is None or not neighbor.link.up:
                continue
            total = offer.cost + neighbor.link.cost
            if total >= INFINITY:
                continue
            newest_on_offer |= offer.sequence == entry.newest
            if neighbor is current:  # Measured costs are noisy, and a change has its price.
                total -= min(int(total * _STICKINESS), HOP_COST - 1)
            if total > cost or (total == cost and neighbor is not current):
                continue
            if self.is_safe(entry, neighbor, offer, now):
                via, chosen, cost = neighbor, offer, total
            else:
                unsafe.append(neighbor)
                unsafe_cost = min(unsafe_cost, total)

        need = Need.NONE
        if via is None or chosen is None:
            if entry.reachable:
                self.lost.add(destination)
            self._lose(entry, entry.route.sequence, now)
            if unsafe:
                need = Need.ROUTE
        else:
            if self._take(entry, via, chosen, now):
                self.advertiser.note(entry, self._urgency(entry, now), now)
            if unsafe_cost <= cost - max(2 * HOP_COST, cost * _MUCH):
                need = Need.MUCH_BETTER
            elif unsafe_cost < cost:
                need = Need.BETTER
            elif newest_on_offer and chosen.sequence != entry.newest:
                need = Need.LAGGING
        if need or entry.need:
            self.requests.pursue(entry, need, unsafe, now)
            self.timers.set(destination, entry.ask_at)

    def route_wanted(self, entry: Entry, now: float) -> None:
        if self.requests.cut_short(entry, now):
            self.review(entry, now)

    def neighbor_changed(self, neighbor: Neighbor, now: float) -> None:
        # A review looks at every neighbour, which in a crowd is most of the work.
        entries, link = self.context.entries, neighbor.link
        affected = (
            destination
            for destination, offer in neighbor.offers.items()
            if (entry := entries.get(destination))
            if neighbor is entry.via
            or entry.need > Need.LAGGING
            or (link.up and offer.cost + link.cost < entry.route.cost)
        )
        self.reconsider(affected, now)

    def _on_offer(self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float) -> None:
        if offer.sequence & 1:
            if neighbor.offers.pop(entry.destination, None):
                self.review(entry, now)
            return
        best, route = entry.best_sequence, entry.route
        if offer.hops == 0 and best is not None and newer(best, offer.sequence):
            # The destination itself is always safe. It has lost its number, and will jump past
            # ours as soon as it sees our table.
            offer = Offer(best, 0, 0, -OLD)
        neighbor.offers[entry.destination] = offer
        cheaper = offer.cost + neighbor.link.cost < route.cost
        lags = not entry.need and route.sequence != offer.sequence == entry.newest
        if cheaper or lags or neighbor is entry.via or entry.need > Need.LAGGING:
            self.review(entry, now)

    def _urgency(self, entry: Entry, now: float) -> Urgency:
        last = entry.advertised
        if self.requests.take_answered(entry, now):
            return Urgency.URGENT
        if last is None and entry.route.hops == 1 and self.context.timing.crowd_wait:
            return Urgency.LAZY  # The whole crowd has met this newcomer.
        if last is None or last.sequence & 1:
            return Urgency.URGENT
        rise = entry.offer.cost - last.cost
        if rise and self.forwarding.is_offered(entry):
            return Urgency.URGENT  # Nodes choose between origins by cost, so they must agree on it.
        measured = entry.route.cost % HOP_COST  # Costs that rest on loss are never exact anyway.
        slight = abs(rise) < last.cost * _SLIGHT
        if measured and slight and entry.route.sequence == last.sequence:
            return Urgency.MINOR
        return Urgency.LAZY
