"""Makes the kernel hold the routes that are wanted, and keeps it that way.

The kernel's atomic replace ignores who owns a route. So we replace only what we know to be ours,
create exclusively otherwise, and stand back from a prefix that someone else routes another way.
"""

import errno
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from math import inf
from typing import NamedTuple

from dsdvd.daemon.kernel.transit import TRANSIT_TABLE
from dsdvd.daemon.logs import log
from dsdvd.daemon.slices import one_slice
from dsdvd.linux.netlink import Message, Netlink
from dsdvd.linux.routes import (
    LOCAL_TABLE,
    MAIN_TABLE,
    Route,
    Slot,
    add_request,
    delete_request,
    dump_routes,
)
from dsdvd.protocol.addresses import Prefix, format_prefix

FOREIGN = "a route that is not dsdvd's takes precedence"
_BATCH, _READS = 16, 64  # Routes written, and read, in about a millisecond at most.
_FIRST_RETRY, _LAST_RETRY = 0.25, 30.0


class Refusal(NamedTuple):
    error: str
    retry_at: float
    delay: float


@dataclass
class _Reading:
    """A dump of the kernel's tables that is being compared with our record."""

    routes: Iterator[Route | None]
    seen: set[Prefix] = field(default_factory=set)  # Of ours.
    changed: list[Route] = field(default_factory=list)
    surplus: list[Route] = field(default_factory=list)
    shared: set[Prefix] = field(default_factory=set)
    foreign: list[Route] = field(default_factory=list)
    elsewhere: list[Route] = field(default_factory=list)
    rivals: dict[Prefix, list[Route]] = field(default_factory=dict)
    overtaken: set[Prefix] = field(default_factory=set)  # Our record of these is the newer.


class Reconciler:
    """`owners` are the (table, protocol) pairs that mark a route as ours: the slot's, and those
    of earlier configurations while their routes are being moved. `leads_alike` says whether
    someone else's route does the job of one of ours.
    """

    def __init__(
        self,
        netlink: Netlink,
        slot: Slot,
        owners: Iterable[tuple[int, int]],
        wanted: Callable[[Prefix], Route | None],
        counters: Counter[str],
        leads_alike: Callable[[Route, Route], bool] = lambda theirs, ours: False,
    ) -> None:
        self.slot = slot
        self.owners = {*owners, *_marks(slot)}
        self.installed: dict[Prefix, Route] = {}
        self.foreign: list[Route] = []
        self.elsewhere: list[Route] = []  # In tables other than the main one and ours,
        self.watch_elsewhere = False  # and whether a change there calls for a resync.
        self.barrier: Callable[[Route], str | None] | None = None  # Says why one must stay out.
        self.stand_ins: dict[Prefix, Route] = {}  # Others', which lead alike from our very place.
        self.refused: dict[Prefix, Refusal] = {}
        self.dirty: dict[Prefix, None] = {}  # Nothing is advertised until these are written.
        self.stale: dict[Prefix, None] = {}  # These work as they are, and can wait.
        self.blind = False  # Nothing may be written until the resync has ended.
        self.retry_at = inf
        self.out_of_step = False  # The kernel's answers show that a resync is needed.
        self._repairs: dict[Prefix, None] = {}  # Of the dirty ones.
        self._reading: _Reading | None = None
        self._netlink = netlink
        self._wanted = wanted
        self._counters = counters
        self._leads_alike = leads_alike
        self._rivals: dict[Prefix, list[Route]] = {}

    def mark(self, prefixes: Iterable[Prefix]) -> None:
        self.dirty.update(dict.fromkeys(prefixes))

    def mark_changed(self, prefixes: Collection[Prefix]) -> None:
        """Traffic may be on the old route, so these go before all that are new."""
        self.mark(prefixes)
        self._repairs.update({prefix: None for prefix in prefixes if prefix in self.installed})

    def mark_stale(self, prefixes: Iterable[Prefix]) -> None:
        self.stale.update(dict.fromkeys(prefixes))

    def move_to(self, slot: Slot) -> None:
        if slot != self.slot:
            self.slot = slot
            self.owners |= _marks(slot)
            self.begin_resync(blind=True)
            self.resync_slice()
            self.mark_stale(self.installed)

    def resync(self) -> None:
        """However long that takes."""
        self.begin_resync()
        while not self.resync_slice():
            pass

    def begin_resync(self, *, blind: bool = False) -> None:
        """Read the kernel's tables. When a link goes down, IPv4 drops its routes unannounced.

        `blind` if we may have missed others' routes, since the next write depends on who owns what.
        """
        self._reading = _Reading(dump_routes(self._netlink))
        self.blind |= blind
        self.out_of_step = False

    def resync_slice(self) -> bool:
        """Whether the resync has ended."""
        for _ in one_slice():
            if (reading := self._reading) is None:
                break
            routes = list(islice(reading.routes, _READS))
            for route in filter(None, routes):
                self._classify(reading, route)
            if len(routes) < _READS:
                self._reading, self.blind = None, False
                self._take_stock(reading)
        return self._reading is None

    def notice(self, route: Route, *, deleted: bool) -> None:
        """Someone else has changed a route."""
        prefix, reading = route.prefix, self._reading
        if not self._is_ours(route):
            at_home = route.slot.table in (MAIN_TABLE, self.slot.table)
            self.out_of_step |= at_home or self.watch_elsewhere
            if not deleted and self._blocks(route):
                for rivals in (self._rivals, reading.rivals) if reading else (self._rivals,):
                    rivals.setdefault(prefix, []).append(route)
                self.dirty[prefix] = None
        elif deleted and self.installed.get(prefix) == route._replace(dead=False):
            del self.installed[prefix]
            self.dirty[prefix] = None
            self._counters["routes_restored"] += 1
            if reading:
                reading.overtaken.add(prefix)
        else:
            self.out_of_step = True

    def retry(self, now: float) -> None:
        """Give refused routes another try, if their time has come."""
        self.mark(prefix for prefix, refusal in self.refused.items() if refusal.retry_at <= now)
        later = (refusal.retry_at for refusal in self.refused.values() if refusal.retry_at > now)
        self.retry_at = min(later, default=inf)

    def flush(self, now: float) -> list[Prefix]:
        """Writes one batch, and returns the prefixes that it settled, for better or worse."""
        prefixes = list(islice(self._repairs or self.dirty or self.stale, _BATCH))
        adding: list[Route] = []
        requests: list[Message] = []
        removing: list[Route] = []
        for prefix in prefixes:
            for waiting in (self._repairs, self.dirty, self.stale):
                waiting.pop(prefix, None)
            route, old = self._wanted(prefix), self.installed.get(prefix)
            self.stand_ins.pop(prefix, None)
            rivals = self._rivals.get(prefix, ()) if route and route.slot == self.slot else ()
            if route and self.barrier and (reason := self.barrier(route)):
                self.refused[prefix] = Refusal(reason, inf, _LAST_RETRY)
                route = None
            elif route and rivals and not all(self._leads_alike(other, route) for other in rivals):
                self._refuse(prefix, FOREIGN, inf)
                route = None
            elif rivals and any(_same_place(other, route) for other in rivals):
                self.stand_ins[prefix], route = rivals[0], None
                self.refused.pop(prefix, None)
            elif route in (None, old):
                self.refused.pop(prefix, None)
            if route is None:
                if old is not None:
                    removing.append(self.installed.pop(prefix))
            elif route != old:
                adding.append(route)
                requests.append(add_request(route, replace=_same_place(route, old)))
        if self._reading:
            self._reading.overtaken.update(route.prefix for route in (*adding, *removing))
        errors = self._netlink.write(requests)
        for position, route in enumerate(adding):
            old, code = self.installed.pop(route.prefix, None), errors.get(position)
            if old is not None and code and old == route._replace(source=old.source):
                self.installed[route.prefix] = old  # The source has gone, and we have yet to hear.
            elif old is not None and (code or not _same_place(route, old)):
                removing.append(old)  # After a failure too: its next hop may no longer be safe.
            if code:
                if code == errno.EEXIST:
                    self.out_of_step = True
                self._refuse(route.prefix, os.strerror(code), now)
            else:
                self.installed[route.prefix] = route
                self.refused.pop(route.prefix, None)
        failures = self._netlink.write([delete_request(route) for route in removing])
        for position, code in failures.items():
            if code not in (errno.ESRCH, errno.ENOENT):
                self.installed.setdefault(removing[position].prefix, removing[position])
                self._refuse(removing[position].prefix, os.strerror(code), now)
        self._counters["routes_written"] += (
            len(adding) + len(removing) - len(errors) - len(failures)
        )
        return prefixes

    def _classify(self, reading: _Reading, route: Route) -> None:
        prefix = route.prefix
        if not self._is_ours(route):
            if route.slot.table in (MAIN_TABLE, self.slot.table):
                reading.foreign.append(route)
                if route.multipath:  # IPv6 merges one that is appended to ours into such a route.
                    reading.shared.add(prefix)
            elif route.slot.table != LOCAL_TABLE:
                reading.elsewhere.append(route)
            if self._blocks(route):
                reading.rivals.setdefault(prefix, []).append(route)
        elif prefix in reading.seen:
            reading.surplus.append(route)
        else:
            reading.seen.add(prefix)
            route = route._replace(dead=False) if route.dead else route
            if route != self.installed.get(prefix):
                reading.changed.append(route)

    def _take_stock(self, reading: _Reading) -> None:
        overtaken, rivals = reading.overtaken, reading.rivals
        missing = self.installed.keys() - reading.seen - reading.shared - overtaken
        for prefix in missing:
            del self.installed[prefix]
        changed = {r.prefix: r for r in reading.changed if r.prefix not in overtaken}
        self.installed.update(changed)
        surplus = [route for route in reading.surplus if route.prefix not in overtaken]
        self._netlink.write([delete_request(route) for route in surplus[:_BATCH]])
        self.out_of_step |= bool(reading.surplus)
        self.mark([*missing, *changed])
        self.mark(p for p in {*rivals, *self._rivals} if rivals.get(p) != self._rivals.get(p))
        self.foreign, self.elsewhere, self._rivals = reading.foreign, reading.elsewhere, rivals
        if self.owners != (own := _marks(self.slot)):
            self.owners = own | {route.slot[:2] for route in self.installed.values()}

    def _is_ours(self, route: Route) -> bool:
        return route.slot[:2] in self.owners and not route.multipath

    def _blocks(self, route: Route) -> bool:
        return route.slot.table == self.slot.table and route.slot.metric <= self.slot.metric

    def _refuse(self, prefix: Prefix, error: str, now: float) -> None:
        old = self.refused.get(prefix)
        delay = min(2 * old.delay, _LAST_RETRY) if old else _FIRST_RETRY
        self.refused[prefix] = Refusal(error, now + delay, delay)
        self.retry_at = min(self.retry_at, now + delay)
        changed = old is None or old.error != error
        self._counters["routes_refused"] += changed
        # A first failure is mostly a race with an interface that is going away.
        if changed if error == FOREIGN else delay == 2 * _FIRST_RETRY:
            log.warning("route_refused", prefix=format_prefix(prefix), cause=error)


def _marks(slot: Slot) -> set[tuple[int, int]]:
    return {(slot.table, slot.protocol), (TRANSIT_TABLE, slot.protocol)}


def _same_place(route: Route, old: Route | None) -> bool:
    return old is not None and (old.slot.table, old.slot.metric) == (
        route.slot.table,
        route.slot.metric,
    )
