"""Makes the kernel hold the routes that are wanted, and keeps it that way.

The kernel's atomic replace ignores who owns a route. So we replace only what we know to be ours,
create exclusively otherwise, and stand back from a prefix that someone else routes another way.
"""

import errno
import os
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import islice
from math import inf
from typing import NamedTuple

from dsdvd.daemon.kernel.transit import TRANSIT_TABLE
from dsdvd.daemon.logs import log
from dsdvd.linux.netlink import Message, Netlink
from dsdvd.linux.routes import (
    MAIN_TABLE,
    Route,
    Slot,
    add_request,
    delete_request,
    dump_routes,
    parse_route,
    without_owners,
)
from dsdvd.protocol.addresses import Prefix, format_prefix

FOREIGN = "a route that is not dsdvd's takes precedence"
_BATCH = 32  # A few milliseconds' work.
_FIRST_RETRY, _LAST_RETRY = 0.25, 30.0


class Refusal(NamedTuple):
    error: str
    retry_at: float
    delay: float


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
        self.stand_ins: dict[Prefix, Route] = {}  # Others', which lead alike from our very place.
        self.refused: dict[Prefix, Refusal] = {}
        self.dirty: dict[Prefix, None] = {}
        self.retry_at = inf
        self.out_of_step = False  # The kernel's answers show that a resync is needed.
        self._in_doubt = True
        self._netlink = netlink
        self._wanted = wanted
        self._counters = counters
        self._leads_alike = leads_alike
        self._rivals: dict[Prefix, list[Route]] = {}

    def mark(self, prefixes: Iterable[Prefix]) -> None:
        self.dirty.update(dict.fromkeys(prefixes))

    def move_to(self, slot: Slot) -> None:
        if slot != self.slot:
            self.slot = slot
            self.owners |= _marks(slot)
            self._in_doubt = True
            self.resync()
            self.mark(self.installed)

    def doubt(self) -> None:
        """Our own routes may have changed unseen, so the next resync reads those too."""
        self._in_doubt = True

    def resync(self) -> None:
        """Read the kernel's tables. When a link goes down, IPv4 drops its routes unannounced."""
        messages = dump_routes(self._netlink)
        others = without_owners(messages, self.owners)
        # Unannounced changes only ever remove, so if the count is right, ours need no parsing.
        intact = not self._in_doubt and len(messages) - len(others) == len(self.installed)
        ours, foreign = [], []
        for route in filter(None, map(parse_route, others if intact else messages)):
            if self._is_ours(route):
                ours.append(route)
            elif route.slot.table in (MAIN_TABLE, self.slot.table):
                foreign.append(route)
        self.out_of_step = False
        if not intact:
            self._take_stock(ours, {route.prefix for route in foreign if route.multipath})
        rivals: dict[Prefix, list[Route]] = {}
        for route in filter(self._blocks, foreign):
            rivals.setdefault(route.prefix, []).append(route)
        self.mark(p for p in {*rivals, *self._rivals} if rivals.get(p) != self._rivals.get(p))
        self.foreign, self._rivals = foreign, rivals
        if self.owners != (own := _marks(self.slot)):
            self.owners = own | {route.slot[:2] for route in self.installed.values()}

    def notice(self, route: Route, *, deleted: bool) -> None:
        """Someone else has changed a route."""
        prefix = route.prefix
        if not self._is_ours(route):
            self.out_of_step |= route.slot.table in (MAIN_TABLE, self.slot.table)
            self._in_doubt |= route.multipath
            if not deleted and self._blocks(route):
                self._rivals.setdefault(prefix, []).append(route)
                self.dirty[prefix] = None
        elif deleted and self.installed.get(prefix) == route._replace(dead=False):
            del self.installed[prefix]
            self.dirty[prefix] = None
            self._counters["routes_restored"] += 1
        else:
            self.out_of_step = self._in_doubt = True

    def retry(self, now: float) -> None:
        """Give refused routes another try, if their time has come."""
        self.mark(prefix for prefix, refusal in self.refused.items() if refusal.retry_at <= now)
        later = (refusal.retry_at for refusal in self.refused.values() if refusal.retry_at > now)
        self.retry_at = min(later, default=inf)

    def flush(self, now: float) -> list[Prefix]:
        """Writes one batch, and returns the prefixes that it settled, for better or worse."""
        prefixes = list(islice(self.dirty, _BATCH))
        adding: list[Route] = []
        requests: list[Message] = []
        removing: list[Route] = []
        for prefix in prefixes:
            del self.dirty[prefix]
            route, old = self._wanted(prefix), self.installed.get(prefix)
            self.stand_ins.pop(prefix, None)
            rivals = self._rivals.get(prefix, ()) if route and route.slot == self.slot else ()
            if route and rivals and not all(self._leads_alike(other, route) for other in rivals):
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
        errors = self._netlink.write(requests)
        for position, route in enumerate(adding):
            old, code = self.installed.pop(route.prefix, None), errors.get(position)
            # After a failure the old route must go too: its next hop may no longer be safe.
            if old is not None and (code or not _same_place(route, old)):
                removing.append(old)
            if code:
                if code == errno.EEXIST:
                    self.out_of_step = self._in_doubt = True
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

    def _take_stock(self, ours: list[Route], shared: set[Prefix]) -> None:
        # IPv6 merges a route that is appended to ours into one with several next hops.
        installed = {p: self.installed[p] for p in shared if p in self.installed}
        surplus, seen = [], set()
        for route in ours:
            if route.prefix in seen:
                surplus.append(route)
            else:
                seen.add(route.prefix)
                installed[route.prefix] = route._replace(dead=False) if route.dead else route
        self._netlink.write([delete_request(route) for route in surplus[:_BATCH]])
        self.mark(prefix for prefix, _ in installed.items() ^ self.installed.items())
        self.installed = installed
        self.out_of_step = self._in_doubt = bool(surplus)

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
