"""Keeping our copy of each neighbour's table complete. The only code that changes a `SyncState`.

A gap in a neighbour's serials is mostly named in our next hello, and mended by a broadcast that
serves everyone who missed it. Only news that a route may be waiting for is fetched by unicast.
Neighbours that we would not route by, even as a standby, are not followed at all.
"""

from collections.abc import Set
from dataclasses import dataclass

from dsdvd.protocol.addresses import Prefix, origin_of, prefix_of
from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.forwarding import Forwarding
from dsdvd.protocol.core.neighbor import Interface, Neighbor, SyncState
from dsdvd.protocol.core.table import Table
from dsdvd.protocol.default.links import Links
from dsdvd.protocol.default.outbox import Outbox
from dsdvd.protocol.default.ranges import Ranges, union
from dsdvd.protocol.messages import Answer, CatchUp, Hello, Nack, Update
from dsdvd.protocol.pacing import NEVER, back_off, jittered

_FEW_CHANGES = 200
_GAPS_AT_ONCE = 8
_MAX_REGRESSIONS = 8


@dataclass
class Sync:
    _context: Context
    _table: Table
    _forwarding: Forwarding
    _links: Links
    _outbox: Outbox

    def on_hello(self, neighbor: Neighbor, hello: Hello) -> None:
        sync = neighbor.sync
        if hello.head >= sync.head:
            sync.head, sync.adopting, sync.regressions = hello.head, hello.adopting, 0
            sync.urgent = max(sync.urgent, hello.urgent if hello.takes_nacks else hello.head)
            return
        # Once is reordering. Again and again, and what we hold was forged or corrupted.
        sync.regressions += 1
        if sync.regressions > _MAX_REGRESSIONS:
            _start_over(neighbor)

    def on_update(self, neighbor: Neighbor, update: Update, now: float, *, alone: bool) -> None:
        """An update that comes `alone`, with no hello to say otherwise, is urgent."""
        sync = neighbor.sync
        sync.head = max(sync.head, update.head)
        if alone:
            sync.urgent = max(sync.urgent, update.upto)
        # An overtaken update could revive a retracted route. Its gap gets it sent again.
        if not neighbor.link.was_up or update.head < sync.learnt:
            return
        sync.learnt = update.head
        if update.after <= sync.synced and update.upto >= sync.head:
            sync.complete = sync.complete or not neighbor.offers
        self._learn(neighbor, update, now)
        before = sync.synced
        _cover(sync, update.after, update.upto)
        if sync.synced > before:
            sync.behind_since, sync.catch_up_at, sync.catch_ups = NEVER, NEVER, 0

    def on_classic_update(self, neighbor: Neighbor, update: Update, now: float) -> None:
        sync = neighbor.sync
        if sync.stale and now - neighbor.restarted_at > self._context.settings.hold_time:
            sync.adopting = False
        # Its own record comes with each full dump.
        sync.complete = sync.complete or any(record.cost == 0 for record in update.records)
        self._learn(neighbor, update, now)

    def on_probe(self, neighbor: Neighbor) -> None:
        """It may be holding a prefix until we have its retraction."""
        neighbor.sync.urgent = neighbor.sync.head

    def on_answer(self, neighbor: Neighbor, answer: Answer, *, has_all: bool) -> None:
        neighbor.sync.acked = answer.synced
        neighbor.sync.swept |= has_all

    def on_restart(self, neighbor: Neighbor) -> None:
        if not neighbor.link.up:
            neighbor.offers.clear()  # No traffic depends on them.
        _start_over(neighbor)
        neighbor.sync.acked = 0

    def fetch_again(self, neighbor: Neighbor) -> None:
        """What was filtered out before may be wanted now."""
        neighbor.sync.synced, neighbor.sync.ahead = 0, []
        neighbor.sync.urgent = neighbor.sync.head

    def nacks(self, interface: Interface) -> list[Nack]:
        return [
            Nack(neighbor.hop.address, *gap)
            for neighbor in self._context.neighbors.values()
            if not neighbor.sync.in_sync and neighbor.interface is interface
            if neighbor.peer.takes_nacks and not neighbor.link.dead
            if neighbor.link.is_standby or self._links.is_best_path(neighbor)
            for gap in _gaps(neighbor.sync)
        ]

    def review(self, neighbor: Neighbor, now: float) -> float:
        """Ask for what is missing or clear out what is stale, and return when to look again."""
        sync = neighbor.sync
        if sync.in_sync:
            sync.behind_since = sync.catch_up_at = NEVER
            if sync.synced and not sync.complete:
                sync.complete = True
                self._table.reconsider(filter(origin_of, neighbor.offers), now)
            if (sync.stale or self._forwarding.adopted) and not sync.adopting:
                self._sweep(neighbor, now)
            elif sync.retracted:  # It may be holding these only until we have its news.
                self._disown(neighbor, sync.retracted)
            sync.retracted.clear()
            return NEVER
        hold_time = self._context.settings.hold_time
        sync.behind_since = min(sync.behind_since, now)
        if now >= (give_up_at := sync.behind_since + hold_time):
            # It may soon forget a retraction that we missed, so none of its offers can be trusted.
            self._table.drop_offers(neighbor, list(neighbor.offers), now)
            _start_over(neighbor)
            return NEVER
        if not neighbor.link.up:
            return give_up_at
        pressing_at = self._pressing_at(neighbor, sync.behind_since + hold_time / 3)
        return min(self._catch_up(neighbor, now) if now >= pressing_at else pressing_at, give_up_at)

    def _pressing_at(self, neighbor: Neighbor, at_the_latest: float) -> float:
        """From when the gap is worth a unicast."""
        sync, best = neighbor.sync, self._links.is_best_path(neighbor)
        if not neighbor.peer.takes_nacks:
            return sync.behind_since if best or neighbor.link.is_standby else NEVER
        timing = neighbor.interface.timing
        if not best:
            return NEVER
        if sync.synced:
            return sync.behind_since if sync.synced < sync.urgent else at_the_latest
        if neighbor.routes or self._links.is_only_path(neighbor):
            return sync.behind_since + timing.first_hello + timing.crowd_wait
        return at_the_latest

    def _catch_up(self, neighbor: Neighbor, now: float) -> float:
        sync, rng, timing = neighbor.sync, self._context.rng, neighbor.interface.timing
        if sync.catch_up_at == NEVER:
            sync.catch_up_at = now + timing.jitter * rng.uniform(1, 3)
        if now >= sync.catch_up_at:
            self._outbox.send(neighbor, CatchUp(*_gaps(sync)[0]), Priority.REPAIR, now)
            first = max(timing.retry, 2 * neighbor.link.delay)
            gap = back_off(first, sync.catch_ups, 2 * timing.fast_hello)
            sync.catch_up_at, sync.catch_ups = now + jittered(gap, rng), sync.catch_ups + 1
        return sync.catch_up_at

    def _learn(self, neighbor: Neighbor, update: Update, now: float) -> None:
        if neighbor.sync.stale:
            neighbor.sync.stale.difference_update(record.destination for record in update.records)
        if adopted := self._forwarding.adopted:
            lost = (prefix_of(one.destination) for one in update.records if one.sequence & 1)
            neighbor.sync.retracted.update(p for p in lost if adopted.get(p) == neighbor.hop)
        self._table.learn(neighbor, update.records, now)

    def _sweep(self, neighbor: Neighbor, now: float) -> None:
        stale, neighbor.sync.stale = neighbor.sync.stale, set()
        self._table.drop_offers(neighbor, sorted(stale), now)
        if neighbor.hop in self._forwarding.adopted.values():
            self._disown(neighbor, self._forwarding.adopted.keys())

    def _disown(self, neighbor: Neighbor, prefixes: Set[Prefix]) -> None:
        """Give up those of these adopted routes that lead by it, and that it does not offer."""
        stale = prefixes - set(map(prefix_of, neighbor.offers))
        self._forwarding.disown(lambda prefix, hop: hop == neighbor.hop and prefix in stale)


def _start_over(neighbor: Neighbor) -> None:
    """Fetch its whole table again, using what we have meanwhile."""
    old = neighbor.sync
    neighbor.sync = SyncState(
        old.complete, stale=set(neighbor.offers), acked=old.acked, swept=old.swept
    )


def _cover(sync: SyncState, after: int, upto: int) -> None:
    (_, sync.synced), *sync.ahead = union([(0, sync.synced), *sync.ahead], after, upto)


def _gaps(sync: SyncState) -> Ranges:
    """The first few ranges that are missing; or one for them all, if that is few changes."""
    if sync.head - sync.synced <= _FEW_CHANGES:
        return [(sync.synced, 0)]
    ends = [sync.synced, *(serial for pair in sync.ahead for serial in pair), 0]
    return list(zip(ends[::2], ends[1::2], strict=True))[:_GAPS_AT_ONCE]
