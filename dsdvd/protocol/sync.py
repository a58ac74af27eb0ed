"""Keeping our copy of each neighbour's table complete, by following its serial numbers."""

from dsdvd.protocol.addresses import origin_of, prefix_of
from dsdvd.protocol.context import Context
from dsdvd.protocol.forwarding import Forwarding
from dsdvd.protocol.messages import CatchUp, Hello, Update
from dsdvd.protocol.neighbor import Neighbor
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.table import Table

_REORDER_WAIT = 0.015
_FIRST_RETRY = 0.15
_LONGEST_RETRY = 2.0


class Sync:
    def __init__(self, context: Context, table: Table, forwarding: Forwarding) -> None:
        self._context = context
        self._table = table
        self._forwarding = forwarding

    def on_hello(self, neighbor: Neighbor, hello: Hello, now: float) -> None:
        if hello.head >= neighbor.head:
            neighbor.head, neighbor.adopting = hello.head, hello.adopting
            neighbor.regressions = 0
            return
        # Once is reordering. Again and again, and what we hold was forged or corrupted.
        neighbor.regressions += 1
        if neighbor.regressions > 8:
            neighbor.refetch()
            neighbor.regressions = 0

    def on_update(self, neighbor: Neighbor, update: Update, now: float) -> None:
        neighbor.head = max(neighbor.head, update.head)
        # An overtaken update could revive a retracted route. Its gap gets it sent again.
        if not neighbor.was_up or update.head < neighbor.learnt:
            return
        neighbor.learnt = update.head
        if update.after <= neighbor.synced and update.upto >= neighbor.head:
            neighbor.complete = neighbor.complete or not neighbor.offers
        self._table.learn(neighbor, update.records, now)
        if update.after <= neighbor.synced < update.upto:
            neighbor.synced = update.upto
            neighbor.behind_since, neighbor.catch_up_at, neighbor.catch_ups = NEVER, NEVER, 0

    def review(self, neighbor: Neighbor, now: float) -> float:
        """Ask for what is missing or clear out what is stale, and return when to look again."""
        if neighbor.in_sync:
            neighbor.behind_since = neighbor.catch_up_at = NEVER
            if neighbor.synced and not neighbor.complete:
                neighbor.complete = True
                self._table.reconsider(filter(origin_of, neighbor.offers), now)
            if (neighbor.stale or self._forwarding.adopted) and not neighbor.adopting:
                self._sweep(neighbor, now)
            return NEVER
        neighbor.behind_since = min(neighbor.behind_since, now)
        give_up_at = neighbor.behind_since + self._context.settings.hold_time
        if now >= give_up_at:
            # It may soon forget a retraction that we missed, so none of its offers can be trusted.
            self._table.drop_offers(neighbor, list(neighbor.offers), now)
            neighbor.refetch()
            neighbor.regressions = 0
            neighbor.behind_since = NEVER
            return NEVER
        if not neighbor.up:
            return give_up_at
        if neighbor.catch_up_at == NEVER:
            neighbor.catch_up_at = now + (_REORDER_WAIT if neighbor.synced else 0)
        if now >= neighbor.catch_up_at:
            self._context.send(neighbor, CatchUp(neighbor.synced))
            gap = max(_FIRST_RETRY * 1.3**neighbor.catch_ups, 2 * neighbor.delay)
            neighbor.catch_up_at = now + min(gap, _LONGEST_RETRY)
            neighbor.catch_ups = min(neighbor.catch_ups + 1, 16)
        return min(neighbor.catch_up_at, give_up_at)

    def _sweep(self, neighbor: Neighbor, now: float) -> None:
        stale, neighbor.stale = neighbor.stale, set()
        self._table.drop_offers(neighbor, sorted(stale), now)
        if self._forwarding.adopted:
            offered = set(map(prefix_of, neighbor.offers))
            self._forwarding.disown(lambda p, hop: hop == neighbor.hop and p not in offered)
