"""Keeps hosts that run no daemon reachable, though the queue has captured their subnet.

A queued packet's destination is sought on the link. If it answers, it gets an on-link route that
is never advertised, and that any mesh route replaces.
"""

from collections.abc import Collection, Container, Iterable
from dataclasses import dataclass
from math import inf

from dsdvd.daemon.fib import Fib
from dsdvd.daemon.logs import log
from dsdvd.linux import neighbors
from dsdvd.linux.neighbors import NeighborTable
from dsdvd.linux.routes import Route
from dsdvd.protocol.addresses import Address, Prefix, contains, format_address
from dsdvd.protocol.events import HOLD
from dsdvd.protocol.pacing import Bucket

MAX_HOSTS = 1024
_LEASE = 300.0  # Since the host last answered. Once it has run out, the next packet renews it.
_CHECK_INTERVAL = 0.5
_MAX_SEARCHES = 4096
_MAX_BACKOFF = 8.0
_CACHED = neighbors.REACHABLE | neighbors.STALE | neighbors.DELAY


@dataclass(slots=True)
class _Search:
    started_at: float
    broadcast_at: float
    backoff: float = 2.0


class DirectHosts:
    def __init__(self, fib: Fib, table: NeighborTable, waiting: Container[Address]) -> None:
        self.due_at = inf
        self._fib = fib
        self._table = table
        self._waiting = waiting
        self._on_link: list[tuple[Route, str]] = []
        self._searches: dict[Address, _Search] = {}
        self._leases: dict[Address, float] = {}
        self._broadcasts = Bucket(rate=4, burst=16)  # A port scan must not fill the air.

    def configure(self, foreign: Iterable[Route], captures: Collection[Prefix]) -> None:
        """Only hosts that the link's own routes would have reached are sought."""
        names = {index: name for name, index in self._fib.indexes.items()}
        self._on_link = [
            (route, names[route.interface])
            for route in foreign
            if route.interface in names and not route.gateway
        ]
        for address, name in list(self._fib.direct.items()):
            captured = any(contains(prefix, address) for prefix in captures)
            if not captured or name not in self._links_for(address).values():
                self._fib.set_direct(address, None)

    def seek(self, address: Address, now: float, *, delay: float) -> None:
        """`delay` spares the air a search for a node that the mesh is about to find."""
        if address in self._searches or not self._links_for(address):
            return
        if address in self._waiting or len(self._searches) < _MAX_SEARCHES:
            self._searches[address] = search = _Search(now, now + delay)
            self._look(address, search, now)
            self.due_at = min(self.due_at, now + _CHECK_INTERVAL)

    def on_state(self, interface: str, address: Address, state: int, now: float) -> None:
        known = self._fib.direct.get(address) == interface
        if state == neighbors.FAILED and known:
            self._fib.set_direct(address, None)
        elif state == neighbors.REACHABLE and (known or address in self._searches):
            self.admit(interface, address, now)

    def admit(self, interface: str, address: Address, now: float) -> None:
        self._searches.pop(address, None)
        if address not in self._fib.direct:
            if self._fib.mesh.get(address, HOLD) != HOLD:
                return
            if len(self._fib.direct) >= MAX_HOSTS:
                log.warning("limit_reached", limit="hosts without a daemon")
                return
            log.debug("host_on_link", address=format_address(address), interface=interface)
            self._fib.set_direct(address, interface)
        self._leases[address] = now + _LEASE
        self.due_at = min(self.due_at, now + _LEASE)

    def advance(self, now: float) -> None:
        for address, search in list(self._searches.items()):
            if address in self._waiting:
                self._look(address, search, now)
            elif now >= search.started_at + _CHECK_INTERVAL:
                del self._searches[address]
        for address in [address for address, ends_at in self._leases.items() if ends_at <= now]:
            del self._leases[address]
            self._fib.set_direct(address, None)
        check_at = now + _CHECK_INTERVAL if self._searches else inf
        self.due_at = min([check_at, *self._leases.values()])

    def _links_for(self, address: Address) -> dict[int, str]:
        return {
            route.interface: name
            for route, name in self._on_link
            if contains(route.prefix, address)
        }

    def _look(self, address: Address, search: _Search, now: float) -> None:
        searched = False
        for index, name in self._links_for(address).items():
            state = self._table.state(index, address)
            if state & (neighbors.PERMANENT | neighbors.NO_ARP):
                self.admit(name, address, now)
            elif state & _CACHED:
                # Not proof enough: this may be a neighbour whose link has just broken.
                self._table.probe(index, address)
            elif now >= search.broadcast_at and self._broadcasts.take(now):
                self._table.resolve(index, address)
                searched = True
        if searched:
            search.broadcast_at = now + search.backoff
            search.backoff = min(2 * search.backoff, _MAX_BACKOFF)
