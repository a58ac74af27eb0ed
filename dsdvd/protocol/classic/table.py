"""The paper's rules for a route. No offer is remembered, so each is taken or dropped as it comes.

- The higher sequence number wins, and at equal numbers the lower metric: `supersedes`.
- A lost route is advertised at once with the next, odd number: `Table._lose`.
- A changed metric is used at once, and advertised after its settling time: `_settle`. That time is
  a weighted average, kept by `Entry.observe`.
- A route that has not been installed or refreshed for the hold time is stale: `review`.
"""

from dsdvd.protocol.core.advertiser import Urgency
from dsdvd.protocol.core.entry import Entry
from dsdvd.protocol.core.neighbor import Neighbor, Offer
from dsdvd.protocol.core.table import Table
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.sequence import newer, next_even


def supersedes(entry: Entry, sequence: int, cost: int) -> bool:
    route = entry.route
    if entry.best_sequence is None and not entry.reachable:
        return True
    return newer(sequence, route.sequence) or (sequence == route.sequence and cost < route.cost)


class ClassicTable(Table):
    rule = "the lowest metric among routes with the newest sequence number"

    def review(self, entry: Entry, now: float) -> None:
        if not entry.reachable:
            return
        expires_at = entry.refreshed_at + self.context.settings.hold_time
        if now >= expires_at or (entry.via and not entry.via.link.up):
            self._lose(entry, entry.route.sequence, now)
            return
        if now >= entry.settled_at:
            entry.settled_at = NEVER
            self.advertiser.note(entry, Urgency.URGENT, now)
        self.timers.set(entry.destination, min(expires_at, entry.settled_at))

    def neighbor_changed(self, neighbor: Neighbor, now: float) -> None:
        if not neighbor.link.up:
            entries = self.context.entries.items()
            self.reconsider((to for to, entry in entries if entry.via is neighbor), now)

    def _on_offer(self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float) -> None:
        route = entry.route
        if offer.sequence & 1:
            if newer(offer.sequence, route.sequence):
                self._lose(entry, offer.sequence, now)
                if entry.destination == neighbor.hop.address:  # It has retracted itself.
                    self._break_routes_via(neighbor, now)
            return
        if offer.hops == 0 and entry.advertised and newer(route.sequence, offer.sequence):
            self._on_restarted_destination(entry, neighbor, offer, now)
        else:
            self._consider(entry, neighbor, offer, now)

    def _consider(self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float) -> None:
        route = entry.route
        if supersedes(entry, offer.sequence, offer.cost + neighbor.link.cost):
            if not self._passes_guard(entry, neighbor, offer, now):  # Only soon after a start.
                if entry.reachable and not entry.guarded and offer.sequence != route.sequence:
                    self._lose(entry, offer.sequence, now)  # Shows the destination what to pass.
                return
            self._take(entry, neighbor, offer, now)
            self._settle(entry, now)
        elif neighbor is not entry.via or offer.sequence != route.sequence:
            return
        entry.refreshed_at = now
        self.review(entry, now)

    def _settle(self, entry: Entry, now: float) -> None:
        last = entry.advertised
        if last is None or last.sequence & 1 or last.cost == entry.route.cost:
            entry.settled_at = now
        else:
            entry.settled_at = min(entry.settled_at, now + entry.settling_time)
            self.advertiser.withhold(entry)

    def _break_routes_via(self, neighbor: Neighbor, now: float) -> None:
        for entry in self.context.entries.values():
            if entry.via is neighbor:
                self._lose(entry, entry.route.sequence, now)

    def _on_restarted_destination(
        self, entry: Entry, neighbor: Neighbor, offer: Offer, now: float
    ) -> None:
        """Not in the paper: a neighbour has lost count, and offers itself with an old number."""
        if neighbor.peer.dates_numbers:
            self.advertiser.repeat(entry, now)  # It will jump past what this shows it.
        else:  # An ns-3 node never does, so we stand in for it.
            number = entry.route.sequence
            kept = number if neighbor is entry.via else next_even(number)
            self._consider(entry, neighbor, offer._replace(sequence=kept), now)
