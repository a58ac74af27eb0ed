"""The default profile's choice: keep every offer, use the cheapest safe one, and ask for better.

A newer number alone never displaces a live route. That route gets its settling time to catch up,
and is then asked to.
"""

from dsdvd.protocol.addresses import origin_of
from dsdvd.protocol.advertiser import Urgency
from dsdvd.protocol.entry import Entry
from dsdvd.protocol.messages import HOP_COST, INFINITY, OLD
from dsdvd.protocol.neighbor import Neighbor, Offer
from dsdvd.protocol.requests import Need
from dsdvd.protocol.sequence import newer
from dsdvd.protocol.table import Table


class DefaultTable(Table):
    def review(self, entry: Entry, now: float) -> None:
        destination, current = entry.destination, entry.via
        via: Neighbor | None = None
        chosen: Offer | None = None
        cost = unsafe_cost = INFINITY
        unsafe: list[Neighbor] = []
        newest_on_offer = False
        for neighbor in self.context.neighbors.values():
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
            self._lose(entry, entry.route.sequence, now)
            if unsafe:
                need = Need.ROUTE
        else:
            if self._take(entry, via, chosen, now):
                self.advertiser.note(entry, self._urgency(entry, now), now)
            if unsafe_cost <= cost - max(2 * HOP_COST, cost // 4):
                need = Need.MUCH_BETTER
            elif entry.guarded:
                need = Need.GUARDED
            elif unsafe_cost < cost:
                need = Need.BETTER
            elif newest_on_offer and chosen.sequence != entry.newest:
                need = Need.LAGGING
        if need or entry.need:
            self.requests.pursue(entry, need, unsafe, now)
            self.timers.set(destination, entry.ask_at)

    def neighbor_changed(self, neighbor: Neighbor, now: float) -> None:
        self.reconsider(neighbor.offers, now)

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
        no_better = offer.sequence == route.sequence and offer.cost + neighbor.cost >= route.cost
        if neighbor is entry.via or entry.need or not no_better:
            self.review(entry, now)

    def _urgency(self, entry: Entry, now: float) -> Urgency:
        last = entry.advertised
        if self.requests.answered(entry, now) or last is None or last.sequence & 1:
            return Urgency.URGENT
        change = abs(entry.route.cost - last.cost)
        if change and origin_of(entry.destination):
            return Urgency.URGENT  # Nodes choose between origins by cost, so they must agree on it.
        return Urgency.SOON if change >= max(HOP_COST, last.cost // 4) else Urgency.LAZY
