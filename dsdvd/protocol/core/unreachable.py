"""When a prefix with no route must be held unreachable.

Its packets would fall to a shorter mesh route, perhaps straight back to a neighbour that still
sends them to us. So where such a route exists, the prefix is held until every neighbour knows.
"""

from dsdvd.protocol.addresses import Prefix, address_of, is_host, length_of, network_of
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.entry import Entry
from dsdvd.protocol.core.neighbor import Neighbor
from dsdvd.protocol.sequence import newer


class UnreachableRoutes:
    def __init__(self, context: Context, keeps_offers: bool) -> None:
        self._context = context
        self._keeps_offers = keeps_offers
        self._networks: dict[int, set[Prefix]] = {}  # Routed prefixes, by length.
        self._disowned: set[Prefix] = set()  # Adopted and then dropped, so never retracted.

    def note_route(self, prefix: Prefix, routed: bool) -> bool:
        """Whether this adds or removes cover for longer prefixes."""
        length = length_of(prefix)
        if is_host(prefix) or routed == (prefix in self._networks.get(length, ())):
            return False
        self._networks.setdefault(length, set()).symmetric_difference_update((prefix,))
        return True

    def set_disowned(self, prefix: Prefix, disowned: bool) -> None:
        (self._disowned.add if disowned else self._disowned.discard)(prefix)

    def inherited(self, prefix: Prefix, now: float) -> bool:
        """Whether neighbours may still have this route from our earlier run."""
        context = self._context
        return prefix in self._disowned and now < context.started_at + context.settings.hold_time

    def needed(self, prefix: Prefix, entries: list[Entry], now: float) -> bool:
        return self._covered(prefix) and (
            self._in_doubt(prefix, entries, now) or bool(self.unaware(prefix, entries, now))
        )

    def unaware(self, prefix: Prefix, entries: list[Entry], now: float) -> list[Neighbor]:
        """Neighbours that may still route this prefix through us."""
        inherited = self.inherited(prefix, now)
        since = now - 2 * self._context.settings.hold_time
        told = [entry for entry in entries if entry.advertised and entry.installed_at > since]
        return [
            neighbor
            for neighbor in self._context.neighbors.values()
            if neighbor.link.was_up
            and (
                (inherited and not neighbor.sync.swept)
                or any(_may_use(neighbor, entry) for entry in told)
            )
        ]

    def _covered(self, prefix: Prefix) -> bool:
        return any(
            length < length_of(prefix) and network_of(address_of(prefix), length) in networks
            for length, networks in self._networks.items()
        )

    def _in_doubt(self, prefix: Prefix, entries: list[Entry], now: float) -> bool:
        """A route that we cannot use yet may well lead through us, and so may one not yet heard."""
        context = self._context
        if now < context.started_at + 3 * context.timing.fast_hello:  # Too soon to know.
            return True
        forgotten = now < max(context.started_at, context.forgot_at) + context.settings.hold_time
        if forgotten and any(entry.advertised for entry in entries):
            return True  # Neighbours that we have forgotten may not have missed us yet.
        if not self._keeps_offers:
            guarded = context.just_started(now) and any(entry.guarded for entry in entries)
            return guarded or self.inherited(prefix, now)
        return any(
            neighbor.link.up and entry.destination in neighbor.offers
            for neighbor in context.neighbors.values()
            for entry in entries
        )


def _may_use(neighbor: Neighbor, entry: Entry) -> bool:
    retracted = entry.advertised is not None and entry.advertised.sequence & 1
    if retracted and neighbor.sync.acked >= entry.serial:
        return False
    # The invariant bars a neighbour that is upstream of everything that we ever advertised.
    offer = neighbor.offers.get(entry.destination)
    if offer is None or entry.best_sequence is None:
        return True
    if offer.sequence == entry.best_sequence:
        return offer.cost > entry.best_cost
    return not newer(offer.sequence, entry.best_sequence)
