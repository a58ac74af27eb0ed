"""Which nodes are known, and when one counts as lost or returned. It has no I/O."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from dsdvd.daemon.history.archive import MAX_ADDRESSES, Archive, Known
from dsdvd.daemon.history.links import Links
from dsdvd.daemon.survey.directory import Listing
from dsdvd.protocol.addresses import Address
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.pacing import NEVER
from dsdvd.wire.records import Record

_STEADY = 5.0  # A dying route is tried by one neighbour after another, for less than this each.
_STRAGGLERS = 600.0  # After a return, for its other addresses; it may have come back with fewer.


@dataclass(slots=True)
class _Route:
    hop: NextHop | None = None
    since: float = -NEVER
    steady: NextHop | None = None  # The latest before `hop` that lasted.
    due_at: float = NEVER  # When it will have been without a hop for too long.

    def last_hop(self, now: float) -> NextHop | None:
        lasted = self.hop and (now - self.since >= _STEADY or not self.steady)
        return self.hop if lasted else self.steady


class Roll:
    """Times are the timeline's. `report` is given each record, once it is in the archive."""

    def __init__(
        self,
        archive: Archive,
        links: Links,
        listings: Mapping[Address, Listing],
        report: Callable[[Record], None],
    ) -> None:
        self._archive, self._links, self._listings, self._report = archive, links, listings, report
        self._routes: dict[Address, _Route] = {}

    def expect_all(self, since: float, due_at: float) -> None:
        """After a start. Whoever does not show up went at some time since this node last looked."""
        for address, known in self._archive.known.items():
            expected = known.node not in self._archive.missing
            self._routes[address] = _Route(since=since, due_at=due_at if expected else NEVER)

    def note_routed(self, address: Address, hop: NextHop, now: float) -> bool:
        """Whether the address is new."""
        if is_new := address not in self._routes:
            if len(self._routes) >= MAX_ADDRESSES:
                if not self._archive.missing:
                    return False
                self.forget(next(iter(self._archive.missing)), now)
            self._routes[address] = _Route()
            self._archive.add(Known(address, address))
            self._update(address, now)
        route = self._routes[address]
        self._routes[address] = _Route(hop, now, route.last_hop(now))
        if (node := self._archive.node_of(address)) in self._archive.missing:
            name, via = self._archive.missing[node].name, self._links.owner_of(hop)
            self._add(Record("returned", now, node, via, name))
            for other in self._addresses_of(node):
                if not self._routes[other].hop:
                    self._routes[other].due_at = now + _STRAGGLERS
        return is_new

    def note_unrouted(self, address: Address, now: float, patience: float) -> None:
        if (route := self._routes.get(address)) and route.hop:
            self._routes[address] = _Route(None, now, route.last_hop(now), now + patience)

    def next_deadline(self) -> float:
        return min((route.due_at for route in self._routes.values()), default=NEVER)

    def call(self, now: float, started_at: float) -> Iterator[None]:
        """Declares the losses that are due, a step at a time."""
        for address in list(self._routes):
            if address in self._routes:
                self._update(address, now)
            yield
        nodes = defaultdict(list)
        for known in self._archive.known.values():
            nodes[known.node].append(known.address)
        for node, addresses in nodes.items():
            routes = {a: self._routes[a] for a in addresses if a in self._routes}
            if not (overdue := [a for a, route in routes.items() if route.due_at <= now]):
                continue
            latest = max(routes.values(), key=lambda route: route.since)
            if any(route.hop for route in routes.values()):
                self._drop(overdue)  # The node is there, so it has only given these up.
            elif latest.due_at <= now and node not in self._archive.missing:
                known = self._archive.known[overdue[0]]
                loss = Record("lost", latest.since, node, known.via, known.name)
                unseen = loss._replace(note="unseen") if latest.since < started_at else None
                self._add(unseen or self._links.with_last_contact(loss))
                overdue = list(routes)
            for address in overdue:
                routes[address].due_at = NEVER
            yield

    def forget(self, node: Address, now: float) -> list[Address]:
        """Returns the addresses that it had. It must be missing."""
        addresses = self._addresses_of(node)
        self._drop(addresses)
        self._add(Record("forgotten", now, node, name=self._archive.missing[node].name))
        return addresses

    def note_own(self, address: Address, now: float) -> None:
        """It is this node's now, so no other's."""
        if (node := self._archive.node_of(address)) in self._archive.missing:
            self.forget(node, now)
        elif address in self._routes:
            self._drop([address])

    def _update(self, address: Address, now: float) -> None:
        """A missing node stays as it was last known."""
        old = known = self._archive.known[address]
        if old.node in self._archive.missing:
            return
        if listing := self._listings.get(address):
            known = known._replace(node=listing.node, name=listing.name or "")
        if known.node not in self._archive.known:
            known = known._replace(node=address)
        if hop := self._routes[address].last_hop(now):
            known = known._replace(via=self._links.owner_of(hop))
        if known != old:
            self._archive.add(known)

    def _addresses_of(self, node: Address) -> list[Address]:
        return [known.address for known in self._archive.known.values() if known.node == node]

    def _drop(self, addresses: list[Address]) -> None:
        for address in addresses:
            del self._routes[address]
            self._archive.add(Known(address, 0))

    def _add(self, record: Record) -> None:
        self._archive.add(record)
        self._report(record)
