"""Asking a destination for a fresh sequence number, and passing on others' requests."""

from enum import IntEnum
from typing import NamedTuple

from dsdvd.protocol.addresses import Destination
from dsdvd.protocol.context import Context
from dsdvd.protocol.entry import Entry
from dsdvd.protocol.events import LimitReached
from dsdvd.protocol.messages import MAX_HOPS, OLD, Request
from dsdvd.protocol.neighbor import Neighbor, Offer
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.sequence import newer, next_even

_FIRST_RETRY = 0.15
_MERGE_TIME = 0.1  # Requests for the same number this close together travel on as one.
_PENDING_TIME = 5.0


class Need(IntEnum):
    """Why an entry wants another sequence number, least pressing first."""

    NONE = 0
    LAGGING = 1  # Others have a newer number than our route does.
    BETTER = 2  # A cheaper route isn't provably safe.
    GUARDED = 3  # No other next hop can be proved safe, since we restarted.
    MUCH_BETTER = 4
    ROUTE = 5  # There are offers, but none is safe.


class _Pending(NamedTuple):
    sequence: int
    sent_at: float


class Requests:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._pending: dict[Destination, _Pending] = {}  # Oldest first.

    def pursue(self, entry: Entry, need: Need, unsafe: list[Neighbor], now: float) -> None:
        """Ask now if it is time; `entry.ask_at` is when to call again."""
        if need is Need.NONE:
            entry.need, entry.ask_at, entry.asks = need, NEVER, 0
            return
        if need != entry.need:
            entry.need, entry.ask_at, entry.asks = need, now + _patience(entry, need), 0
        if now < entry.ask_at:
            return
        destination = entry.destination
        if need is Need.LAGGING or need is Need.GUARDED:
            self.refresh(entry, now, newest=need is Need.LAGGING)
        else:
            unsafe.sort(key=lambda neighbor: neighbor.offers[destination].cost + neighbor.cost)
            # The best offer may be from a node that has just left, so retries widen the net.
            for neighbor in unsafe[: min(entry.asks + 1, 3) if need is Need.ROUTE else 1]:
                wanted = _wanted(entry, neighbor.offers[destination])
                self._send(neighbor, Request(destination, wanted, MAX_HOPS), now)
        gap = _FIRST_RETRY if need is Need.ROUTE else _patience(entry, need)
        longest = 60.0 if need <= Need.BETTER else 8.0
        entry.ask_at = now + min(gap * 1.6**entry.asks, longest)
        entry.asks = min(entry.asks + 1, 16)

    def refresh(self, entry: Entry, now: float, *, newest: bool = False) -> None:
        """Ask along the current route for the next number, or for the newest that we have seen."""
        if entry.via is None:
            return
        wanted, age = next_even(entry.route.sequence), OLD
        if newest:
            for neighbor in self._context.neighbors.values():
                offer = neighbor.offers.get(entry.destination)
                if offer and neighbor.up and not newer(wanted, offer.sequence):
                    wanted, age = offer.sequence, now - offer.born_at
        self._send(entry.via, Request(entry.destination, wanted, MAX_HOPS, age), now)

    def forward(self, entry: Entry, request: Request, sender: Neighbor, now: float) -> None:
        destination = entry.destination
        pending = self._pending.get(destination)
        if request.ttl < 1 or (
            pending
            and now - pending.sent_at < _MERGE_TIME
            and not newer(request.sequence, pending.sequence)
        ):
            return
        target = entry.via
        if target is None or target is sender:
            # Only ever towards cheaper offers than the sender's, so stale ones can't circle it.
            bound = sender.offers.get(destination)
            others = [
                (offer.cost + neighbor.cost, neighbor.hop, neighbor)
                for neighbor in self._context.neighbors.values()
                if neighbor.up and neighbor is not sender
                if (offer := neighbor.offers.get(destination))
                and (bound is None or target is sender or offer.cost < bound.cost)
            ]
            if not others:
                return
            target = min(others)[2]
            ttl = min(request.ttl - 1, 2 * target.offers[destination].hops + 8)
        else:
            ttl = request.ttl - 1
        self._send(target, Request(destination, request.sequence, ttl, request.age), now)

    def answered(self, entry: Entry, now: float) -> bool:
        """Whether the entry's route now has a number that someone is waiting for."""
        pending = self._pending.get(entry.destination)
        if pending is None or newer(pending.sequence, entry.route.sequence):
            return False
        del self._pending[entry.destination]
        return now - pending.sent_at < _PENDING_TIME

    def _send(self, neighbor: Neighbor, request: Request, now: float) -> None:
        context, pending = self._context, self._pending
        pending.pop(request.destination, None)
        if len(pending) >= context.settings.max_requests:
            oldest = next(iter(pending))
            if now - pending[oldest].sent_at < _PENDING_TIME:
                context.counters["requests_refused"] += 1
                context.report(LimitReached("requests"))
                return
            del pending[oldest]
        pending[request.destination] = _Pending(request.sequence, now)
        context.counters["requests_sent"] += 1
        context.send(neighbor, request)


def _patience(entry: Entry, need: Need) -> float:
    """How long to leave it to ordinary updates before asking."""
    if need is Need.ROUTE:
        return 0.0
    if need is Need.MUCH_BETTER:
        return 0.5
    if need is Need.GUARDED:
        return 1.0
    return max(2 * entry.settling_time, 2.0 if need is Need.BETTER else 15.0)


def _wanted(entry: Entry, offer: Offer) -> int:
    """The lowest number that would make this offer safe."""
    best = entry.best_sequence
    if best is None or not newer(best, offer.sequence):
        return next_even(offer.sequence)
    return best if offer.cost < entry.best_cost and not entry.guarded else next_even(best)
