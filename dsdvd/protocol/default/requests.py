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
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.sequence import newer, next_even

_FIRST_RETRY = 0.2
_BACK_OFF = 1.6
_LONGEST_RETRY = 8.0
_MUCH_BETTER_WAIT, _GUARDED_WAIT, _BETTER_WAIT = 0.5, 1.0, 2.0
_PROMPT_ASKS = 2
_MAX_ASKED = 3  # Neighbours at once.
_FEW = 4  # With more neighbours than this, their own updates take a while,
_CROWD_WAIT = 0.2  # of about this much for each, and mostly make asking needless.
_LAZY_HELLOS = 6  # A number that rides hellos has crossed a small mesh after this many.
_MERGE_TIME = 0.1  # Requests for the same number this close together travel on as one.
_PENDING_TIME = 5.0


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
        destination = entry.destination
        if need is Need.LAGGING or need is Need.GUARDED:
            self.refresh(entry, now, newest=need is Need.LAGGING)
        else:
            unsafe.sort(key=lambda neighbor: neighbor.offers[destination].cost + neighbor.link.cost)
            # The best offer may be from a node that has just left, so retries widen the net.
            others = unsafe[1 : min(entry.asks + 1, _MAX_ASKED)] if need is Need.ROUTE else []
            for neighbor in unsafe[:1] + [other for other in others if other.link.decent]:
                wanted = _wanted(entry, neighbor.offers[destination])
                request = Request(destination, wanted, MAX_HOPS, OLD, need <= Need.BETTER)
                self._send(neighbor, request, now, again=entry.asks >= _PROMPT_ASKS)
        gap = max(_FIRST_RETRY, self._patience(entry, need))
        longest = self._context.settings.hold_time if need <= Need.BETTER else _LONGEST_RETRY
        entry.ask_at = now + min(gap * _BACK_OFF**entry.asks, max(gap, longest))
        entry.asks = min(entry.asks + 1, 16)

    def hurry(self, entry: Entry, now: float) -> bool:
        """Cut a long back-off short; whether there was one."""
        if entry.need is not Need.ROUTE or entry.ask_at <= now + _FIRST_RETRY * _BACK_OFF**2:
            return False
        entry.ask_at, entry.asks = now, 2
        return True

    def refresh(self, entry: Entry, now: float, *, newest: bool = False) -> None:
        """Ask along the current route for the next number, or for the newest that we have seen."""
        if entry.via is None:
            return
        wanted, age = next_even(entry.route.sequence), OLD
        if newest:
            for neighbor in self._context.neighbors.values():
                offer = neighbor.offers.get(entry.destination)
                if offer and neighbor.link.up and not newer(wanted, offer.sequence):
                    wanted, age = offer.sequence, now - offer.born_at
        self._send(entry.via, Request(entry.destination, wanted, MAX_HOPS, age, newest), now)

    def forward(self, entry: Entry, request: Request, sender: Neighbor, now: float) -> None:
        destination = entry.destination
        pending = self._pending.get(destination)
        if request.ttl < 1 or (
            pending
            and now - pending.sent_at < _MERGE_TIME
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

    def is_unanswered(self, entry: Entry, now: float) -> bool:
        pending = self._pending.get(entry.destination)
        return pending is not None and _MERGE_TIME <= now - pending.sent_at < _PENDING_TIME

    def take_answered(self, entry: Entry, now: float) -> bool:
        """Whether the entry's route now has a number that someone is waiting for."""
        pending = self._pending.get(entry.destination)
        if pending is None or newer(pending.sequence, entry.route.sequence):
            return False
        del self._pending[entry.destination]
        return now - pending.sent_at < _PENDING_TIME and not pending.patient

    def _send(
        self, neighbor: Neighbor, request: Request, now: float, *, again: bool = False
    ) -> None:
        context, pending = self._context, self._pending
        old = pending.pop(request.destination, None)
        hurried = old and not old.patient and now - old.sent_at < _PENDING_TIME
        if len(pending) >= context.settings.max_requests:
            oldest = next(iter(pending))
            if now - pending[oldest].sent_at < _PENDING_TIME:
                context.counters["requests_refused"] += 1
                context.report(LimitReached("requests"))
                return
            del pending[oldest]
        patient = request.patient and not hurried
        pending[request.destination] = _Pending(request.sequence, now, patient)
        # Asking again must leave airtime for the repairs that the answer may be waiting for.
        priority = Priority.WATCH if again or request.patient else Priority.NEWS
        if self._outbox.send(neighbor, request, priority, now):
            context.counters["requests_sent"] += 1

    def _patience(self, entry: Entry, need: Need) -> float:
        """How long to leave it to ordinary updates before asking."""
        crowd = _CROWD_WAIT * max(0, self._context.density - _FEW)
        if need is Need.ROUTE:
            return crowd if entry.guarded and entry.advertised is None else 0.0
        if need is Need.MUCH_BETTER:
            return _MUCH_BETTER_WAIT + (crowd if entry.guarded else 0.0)
        if need is Need.GUARDED:
            return _GUARDED_WAIT + 2 * crowd
        if need is Need.BETTER:
            return max(2 * entry.settling_time, _BETTER_WAIT)
        return max(2 * entry.settling_time, _LAZY_HELLOS * self._context.settings.hello_interval)


def _wanted(entry: Entry, offer: Offer) -> int:
    """The lowest number that would make this offer safe."""
    best = entry.best_sequence
    if best is None or not newer(best, offer.sequence):
        return next_even(offer.sequence)
    return best if offer.cost < entry.best_cost and not entry.guarded else next_even(best)
