"""The tables by which relayed packets pass over this host's private routes.

Each is consulted before the table that has those routes. For every private prefix, it repeats the
mesh's best route there. A `throw` route leaves whatever is open inside such a prefix to the host.
"""

import asyncio
from collections.abc import Collection, Iterable, Iterator, Mapping

from dsdvd.daemon.config.model import RELAYED_MARK
from dsdvd.daemon.kernel.reconciler import Reconciler
from dsdvd.daemon.kernel.transit import (
    BYPASS_PRIORITY,
    BYPASS_TABLE,
    MARKED_TABLE,
    SEAL_PRIORITY,
)
from dsdvd.daemon.policy.private import Private
from dsdvd.daemon.slices import one_slice
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.routes import (
    ROUTE_UNREACHABLE,
    THROW,
    UNICAST,
    Route,
    Slot,
    add_request,
    delete_request,
)
from dsdvd.linux.rules import REFUSE, Rule, Selector
from dsdvd.protocol.addresses import Prefix, address_of, contains, is_host, length_of, network_of

_BATCH = 16
_METRIC = 1024  # IPv6 would put this in the place of 0.


class Bypass:
    def __init__(self, netlink: Netlink, kernel: Reconciler) -> None:
        self._kernel = kernel
        self._private: Mapping[int, Private] = {}
        self._closed = _Table(netlink, kernel, BYPASS_TABLE, refuses=True)
        # With no route in the mesh, only a static route can have sent a packet here.
        self._marked = _Table(netlink, kernel, MARKED_TABLE, refuses=False)
        self._next: asyncio.Handle | None = None

    def set(self, private: Mapping[int, Private], protocols: Collection[int]) -> None:
        """By family. Routes with one of these protocol numbers are ours."""
        self._private = private
        closed = {prefix for one in private.values() for prefix in one.closed}
        doubtful = {prefix for one in private.values() for prefix in one.closed_if_marked}
        opened = {prefix for one in private.values() for prefix in one.open}
        self._closed.set(closed, opened | doubtful, protocols)
        self._marked.set(doubtful, opened | closed, protocols)
        self._write_slice()

    def clear(self, protocols: Collection[int]) -> None:
        """However long that takes."""
        self.set({}, protocols)
        while self._next:
            self._write_slice()

    def follow(self, prefixes: Collection[Prefix]) -> None:
        """The mesh's routes for these have just been written, and are not yet advertised."""
        self._closed.follow(prefixes)
        self._marked.follow(prefixes)

    def rules(self, senders: Collection[Selector]) -> Iterator[Rule]:
        protocol = self._kernel.slot.protocol
        for family, private in self._private.items():
            first = min(BYPASS_PRIORITY, max(1, (private.first_rule or 1) - 1))
            for sender in sorted(senders):
                if private.closed:
                    yield Rule(family, first, sender, BYPASS_TABLE, protocol)
                if private.closed_default:
                    yield Rule(family, SEAL_PRIORITY, sender, 0, protocol, action=REFUSE)
            if private.closed_if_marked:
                yield Rule(family, first, Selector(mark=RELAYED_MARK), MARKED_TABLE, protocol)

    def _write_slice(self) -> None:
        if self._next:
            self._next.cancel()
            self._next = None
        for _ in one_slice():
            if not self._closed.write_batch() | self._marked.write_batch():
                return
        self._next = asyncio.get_running_loop().call_soon(self._write_slice)


class _Table:
    """`refuses` says what becomes of packets for which the mesh has no route."""

    def __init__(self, netlink: Netlink, kernel: Reconciler, table: int, *, refuses: bool) -> None:
        self._netlink, self._kernel, self._table = netlink, kernel, table
        self._otherwise = ROUTE_UNREACHABLE if refuses else THROW
        self._closed: set[Prefix] = set()
        self._open: set[Prefix] = set()
        self._lengths: list[int] = []  # Of those, longest first.
        self._written: dict[Prefix, Route] = {}
        self._unwritten: list[Prefix] = []  # The next is the last.
        self._doubted: set[Prefix] = set()

    def set(self, closed: set[Prefix], opened: set[Prefix], protocols: Collection[int]) -> None:
        found = {
            route.prefix: route
            for route in self._kernel.elsewhere
            if route.slot.table == self._table and route.slot.protocol in protocols
        }
        prefixes = {*found, *self._written, *closed, *opened, *self._unwritten}
        if closed and (closed, opened) != (self._closed, self._open):
            prefixes.update(self._kernel.installed)
        # The dump may be older than our last write, so what either doubts is written again.
        self._doubted.update(prefix for prefix, _ in found.items() ^ self._written.items())
        self._closed, self._open, self._written = closed, opened, found | self._written
        self._lengths = sorted(set(map(length_of, closed | opened)), reverse=True)
        self._unwritten = sorted(prefixes, key=length_of)

    def write_batch(self) -> bool:
        """Whether more is left."""
        self._write(self._unwritten[-_BATCH:])
        del self._unwritten[-_BATCH:]
        return bool(self._unwritten)

    def follow(self, prefixes: Collection[Prefix]) -> None:
        if self._closed:
            networks = [prefix for prefix in prefixes if not is_host(prefix)]
            inside = (one for net in networks for one in self._closed if contains(net, one))
            self._write({*prefixes, *inside})

    def _write(self, prefixes: Iterable[Prefix]) -> None:
        adding, removing = [], []
        for prefix in sorted(prefixes, key=length_of, reverse=True):  # Exceptions come first.
            route, old = self._wanted(prefix), self._written.get(prefix)
            if route and (route != old or prefix in self._doubted):
                adding.append(route)
            elif old and not route:
                removing.append(self._written.pop(prefix))
            self._doubted.discard(prefix)
        for at in range(0, len(adding), _BATCH):
            batch = adding[at : at + _BATCH]
            errors = self._netlink.write([add_request(route, replace=True) for route in batch])
            for position, route in enumerate(batch):
                if position not in errors:
                    self._written[route.prefix] = route
                elif old := self._written.pop(route.prefix, None):
                    removing.append(old)  # Its next hop may no longer be safe.
        for route in reversed(removing):
            self._netlink.write([delete_request(route)])

    def _wanted(self, prefix: Prefix) -> Route | None:
        address, length = address_of(prefix), length_of(prefix)
        covering = (network_of(address, n) for n in self._lengths if n <= length)
        around = [one for one in covering if one in self._closed or one in self._open]
        if self._closed.isdisjoint(around):
            return None
        slot = Slot(self._table, self._kernel.slot.protocol, _METRIC)
        if prefix in self._open:
            return Route(prefix, slot, THROW)
        if prefix in self._closed:
            covering = (network_of(address, n) for n in range(length, -1, -1))
            best = next(filter(None, map(self._mesh_route, covering)), None)
        elif around[0] in self._closed and (route := self._mesh_route(prefix)):
            best = route
        else:
            return None
        if best is None:
            return Route(prefix, slot, self._otherwise)
        return Route(prefix, slot, best.kind, best.interface, best.gateway)

    def _mesh_route(self, prefix: Prefix) -> Route | None:
        route = self._kernel.installed.get(prefix) or self._kernel.stand_ins.get(prefix)
        return route if route and route.kind in (UNICAST, ROUTE_UNREACHABLE) else None
