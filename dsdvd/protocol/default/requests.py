"""Asking a destination for a fresh sequence number, and passing on others' requests."""

from dataclasses import replace
from typing import NamedTuple

from dsdvd.protocol.addresses import Destination
from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.entry import Entry, Need
from dsdvd.protocol.core.neighbor import Neighbor, Offer
from dsdvd.protocol.default.outbox import Outbox
from dsdvd.protocol.events import LimitReached
from dsdvd.protocol.messages import MAX_HOPS, OLD, Request
from dsdvd.protocol.pacing import NEVER, back_off
from dsdvd.protocol.sequence import newer, next_even


class _Pending(NamedTuple):
    sequence: int
    sent_at: float
    patient: bool


class Requests:
    def __init__(self, context: Context, outbox: Outbox) -> None:
        self._context = context
        self._outbox = outbox
        self._pending: dict[Destination, _Pending] = {}  # Oldest first.

    def pursue(self, entry: Entry, need: Need, unsafe: list[Neighbor], now: float) -> None:
        """Ask now if it is time; `entry.ask_at` is when to call again."""
        if need is Need.NONE:
            entry.need, entry.ask_at, entry.asks = need, NEVER, 0
            return
        if need != entry.need:
            entry.need, entry.ask_at, entry.asks = need, now + self._patience(entry, need), 0
        if now < entry.ask_at:
            return
        if need is Need.LAGGING:
            self._ask_for_newest(entry, now)
        else:
            self._ask_along_offer(entry, unsafe, now)
        timing = self._context.timing
        first = max(timing.retry, self._patience(entry, need))
        entry.ask_at = now + back_off(first, entry.asks, timing.slow_hello)
        entry.asks += 1

    def cut_short(self, entry: Entry, now: float) -> bool:
        """End a long back-off; whether there was one."""
        soon = now + back_off(self._context.timing.retry, 1, NEVER)
        if entry.need is not Need.ROUTE or entry.ask_at <= soon:
            return False
        entry.ask_at, entry.asks = now, 1
        return True

    def refresh(self, entry: Entry, now: float) -> None:
        """Ask along the current route for the next number."""
        if entry.via:
            wanted = next_even(entry.route.sequence)
            self._send(entry.via, Request(entry.destination, wanted, MAX_HOPS), now)

    def forward(self, entry: Entry, request: Request, sender: Neighbor, now: float) -> None:
        destination = entry.destination
        pending = self._pending.get(destination)
        if request.ttl < 1 or (
            pending
            and now - pending.sent_at < self._context.timing.retry / 2
            and not newer(request.sequence, pending.sequence)
            and request.patient >= pending.patient
        ):
            return
        target = entry.via
        if target is None or target is sender:
            # Only ever towards cheaper offers than the sender's, so stale ones can't circle it.
            bound = sender.offers.get(destination)
            others = [
                (offer.cost + neighbor.link.cost, neighbor.hop, neighbor)
                for neighbor in self._context.neighbors.values()
                if neighbor.link.up and neighbor is not sender
                if (offer := neighbor.offers.get(destination))
                and (bound is None or target is sender or offer.cost < bound.cost)
            ]
            if not others:
                return
            target = min(others)[2]
            ttl = min(request.ttl - 1, 2 * target.offers[destination].hops + 8)
        else:
            ttl = request.ttl - 1
        self._send(target, replace(request, ttl=ttl), now)

    def take_answered(self, entry: Entry, now: float) -> bool:
        """Whether the entry's route now has a number that someone is waiting for."""
        pending = self._pending.get(entry.destination)
        if pending is None or newer(pending.sequence, entry.route.sequence):
            return False
        del self._pending[entry.destination]
        return now - pending.sent_at < self._context.timing.slow_hello and not pending.patient

    def _ask_along_offer(self, entry: Entry, unsafe: list[Neighbor], now: float) -> None:
        destination = entry.destination
        unsafe.sort(key=lambda neighbor: neighbor.offers[destination].cost + neighbor.link.cost)
        # The best offer may be from a node that has just left, so good links take turns.
        others = [n for n in unsafe[1:] if n.link.is_standby and entry.need is Need.ROUTE]
        neighbor = [unsafe[0], *others][entry.asks % (1 + len(others))]
        wanted = _wanted(entry, neighbor.offers[destination])
        request = Request(destination, wanted, MAX_HOPS, OLD, entry.need is Need.BETTER)
        self._send(neighbor, request, now, again=entry.asks > 1)

    def _ask_for_newest(self, entry: Entry, now: float) -> None:
        """Its age tells the destination whether another node issues numbers in its name."""
        offers = (n.offers.get(entry.destination) for n in self._context.neighbors.values())
        newest = next((offer for offer in offers if offer and offer.sequence == entry.newest), None)
        if entry.via and newest:
            request = Request(
                entry.destination, newest.sequence, MAX_HOPS, now - newest.born_at, True
            )
            self._send(entry.via, request, now)

    def _send(
        self, neighbor: Neighbor, request: Request, now: float, *, again: bool = False
    ) -> None:
        context, pending = self._context, self._pending
        old = pending.pop(request.destination, None)
        urgent = old and not old.patient and now - old.sent_at < self._context.timing.slow_hello
        if len(pending) >= context.settings.max_requests:
            oldest = next(iter(pending))
            if now - pending[oldest].sent_at < self._context.timing.slow_hello:
                context.counters["requests_refused"] += 1
                context.report(LimitReached("requests"))
                return
            del pending[oldest]
        patient = request.patient and not urgent
        pending[request.destination] = _Pending(request.sequence, now, patient)
        # Asking again must leave airtime for the repairs that the answer may be waiting for.
        priority = Priority.WATCH if again or request.patient else Priority.NEWS
        if self._outbox.send(neighbor, request, priority, now):
            context.counters["requests_sent"] += 1

    def _patience(self, entry: Entry, need: Need) -> float:
        """How long to leave it to ordinary updates before asking."""
        timing = self._context.timing
        crowd = timing.crowd_wait if entry.guarded else 0.0
        if need is Need.ROUTE:
            return crowd if entry.advertised is None else 0.0
        if need is Need.MUCH_BETTER:
            return timing.fast_hello / 2 + crowd
        return max(2 * entry.settling_time, timing.lazy_spread)


def _wanted(entry: Entry, offer: Offer) -> int:
    """The lowest number that would make this offer safe."""
    best = entry.best_sequence
    if best is None or not newer(best, offer.sequence):
        return next_even(offer.sequence)
    return best if offer.cost < entry.best_cost and not entry.guarded else next_even(best)
