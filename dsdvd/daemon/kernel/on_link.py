"""Keeps hosts that run no daemon reachable, though the queue has captured their subnet.

A queued packet's destination is sought on the link. If it answers, it gets an on-link route that
is never advertised, and that any mesh route replaces.
"""

from collections.abc import Callable, Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field
from math import inf

from dsdvd.daemon.kernel.fib import Fib
from dsdvd.daemon.logs import log
from dsdvd.daemon.slices import one_slice
from dsdvd.linux import neighbors
from dsdvd.linux.neighbors import NeighborTable
from dsdvd.linux.routes import Route
from dsdvd.protocol.addresses import Address, Prefix, contains, family_of, format_address
from dsdvd.protocol.airtime import MAX_TRIES, PROBE_SIZE, Budget, Priority
from dsdvd.protocol.events import UNREACHABLE

MAX_HOSTS = 1024
_LEASE = 300.0  # Since the host last answered. Once it has run out, the next packet renews it.
_CHECK_INTERVAL = 0.5
_MAX_SEARCHES = 4096
_KERNEL_TRIES = 3  # What the kernel sends for each search, a second apart.
_FIRST_BACKOFF, _MAX_BACKOFF = 3.5, 8.0
_SEARCH_TIME = 12.0  # After the latest packet for the host.
# With more searches than this, each packet is worth one round of broadcasts at most, and the
# kernel's entry is watched only for the latest.
_SWEEP = 16


@dataclass(slots=True)
class _Search:
    wanted_at: float
    broadcast_at: float
    backoff: float = _FIRST_BACKOFF
    sought_at: float = -inf
    watched: bool = True


@dataclass
class OnLinkHosts:
    _fib: Fib
    _table: NeighborTable
    _budgets: Mapping[str, Budget]
    _waiting: Container[Address]
    may_seek: Callable[[Address], bool] = field(default_factory=lambda: lambda _: True)
    due_at: float = inf
    _subnets: list[tuple[Route, str]] = field(default_factory=list)
    _searches: dict[Address, _Search] = field(default_factory=dict)
    _unlooked: dict[Address, _Search] = field(default_factory=dict)  # The next is the last.
    _leases: dict[Address, float] = field(default_factory=dict)
    _check_at: float = inf

    def configure(self, foreign: Iterable[Route], captures: Collection[Prefix]) -> None:
        """Only hosts that the link's own routes would have reached are sought."""
        names = {index: name for name, index in self._fib.indexes.items()}
        self._subnets = [
            (route, names[route.interface])
            for route in foreign
            if route.interface in names and not route.gateway
        ]
        for address, name in list(self._fib.on_link.items()):
            captured = any(contains(prefix, address) for prefix in captures)
            if not captured or name not in self._links_for(address).values():
                self._fib.set_on_link(address, None)

    def seek(self, address: Address, now: float, *, delay: float) -> None:
        """`delay` spares the air a search for a node that the mesh is about to find."""
        if not self.may_seek(address):
            return
        if search := self._searches.get(address):
            search.wanted_at = now
        elif self._links_for(address) and (
            address in self._waiting or len(self._searches) < _MAX_SEARCHES
        ):
            self._searches[address] = self._unlooked[address] = _Search(now, now + delay)
            self._check_at, self.due_at = min(self._check_at, now + _CHECK_INTERVAL), now

    def on_verdict(self, interface: str, address: Address, answered: bool, now: float) -> None:
        known = self._fib.on_link.get(address) == interface
        if known and not answered:
            self._fib.set_on_link(address, None)
        elif answered and (known or address in self._searches):
            self.admit(interface, address, now)

    def admit(self, interface: str, address: Address, now: float) -> None:
        self._searches.pop(address, None)
        self._unlooked.pop(address, None)
        if address not in self._fib.on_link:
            if self._fib.mesh.get(address, UNREACHABLE) != UNREACHABLE:
                return
            if len(self._fib.on_link) >= MAX_HOSTS:
                log.warning("limit_reached", limit="hosts without a daemon")
                return
            log.debug("host_on_link", address=format_address(address), interface=interface)
            self._fib.set_on_link(address, interface)
        self._leases[address] = now + _LEASE
        self._check_at = min(self._check_at, now + _LEASE)
        self.due_at = min(self.due_at, self._check_at)

    def advance(self, now: float) -> None:
        if now >= self._check_at:
            self._check(now)
        for _ in one_slice():
            if not self._unlooked:
                break
            self._look(*self._unlooked.popitem(), now)
        self.due_at = now if self._unlooked else self._check_at

    def _check(self, now: float) -> None:
        live = []
        for address, search in list(self._searches.items()):
            if address in self._waiting and now < search.wanted_at + _SEARCH_TIME:
                live.append((address, search))
            elif now >= search.wanted_at + _CHECK_INTERVAL:
                del self._searches[address]
        # Whoever was wanted last goes first, so that a sweep does not keep the owner waiting.
        new = [(to, search) for to, search in self._unlooked.items() if to in self._searches]
        self._unlooked = dict(sorted(live + new, key=lambda item: item[1].wanted_at))
        for search in list(self._unlooked.values())[-_SWEEP:]:
            search.watched = True
        for address in [address for address, ends_at in self._leases.items() if ends_at <= now]:
            del self._leases[address]
            self._fib.set_on_link(address, None)
        check_at = now + _CHECK_INTERVAL if self._searches else inf
        self._check_at = min([check_at, *self._leases.values()])

    def _links_for(self, address: Address) -> dict[int, str]:
        return {
            route.interface: name
            for route, name in self._subnets
            if contains(route.prefix, address)
        }

    def _look(self, address: Address, search: _Search, now: float) -> None:
        searched = False
        due = now >= search.broadcast_at and (
            len(self._searches) <= _SWEEP or search.sought_at < search.wanted_at
        )
        for index, name in self._links_for(address).items():
            budget = self._budgets[name]
            may_broadcast = due and budget.allows(Priority.SPARE, now)
            if not (may_broadcast or search.watched):
                continue
            state, size = self._table.state(index, address), PROBE_SIZE[family_of(address)]
            if state & neighbors.FIXED:
                self.admit(name, address, now)
            elif state & neighbors.CACHED:
                # Not proof enough: this may be a neighbour whose link has just broken.
                if budget.spend(Priority.REPAIR, size, now, _KERNEL_TRIES * MAX_TRIES):
                    self._table.probe(index, address)
            elif may_broadcast:
                for _ in range(_KERNEL_TRIES):
                    budget.charge(Priority.SPARE, size, now)
                self._table.resolve(index, address)
                searched = True
        search.watched = False
        if searched:
            search.sought_at, search.broadcast_at = now, now + search.backoff
            search.backoff = min(2 * search.backoff, _MAX_BACKOFF)
