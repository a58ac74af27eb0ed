"""One destination in the routing table."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto

from dsdvd.protocol.addresses import Destination
from dsdvd.protocol.core.neighbor import Neighbor, Offer
from dsdvd.protocol.messages import INFINITY, OLD, STANDBY_COST, Record
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.sequence import newer
from dsdvd.protocol.settings import Settings


class Need(IntEnum):
    """Why an entry wants another sequence number, least pressing first (default profile)."""

    NONE = 0
    LAGGING = 1  # Others have a newer number, as when two nodes share an address.
    BETTER = 2  # A cheaper route isn't provably safe.
    MUCH_BETTER = 3
    ROUTE = 4  # There are offers, but none is safe.


class Role(Enum):
    """Of one origin among those that offer a prefix (default profile)."""

    USED = auto()
    STANDBY = auto()
    WITHHELD = auto()  # The kernel still holds an earlier run's route.


@dataclass(slots=True, eq=False)
class Entry:
    destination: Destination
    route: Offer  # The sequence number is odd when broken.
    installed_at: float  # When the next hop last changed.
    settling_time: float
    via: Neighbor | None = None
    local: bool = False
    refused: bool = False
    role: Role = Role.USED
    refreshed_at: float = 0.0  # The paper's install time, by which a route goes stale.

    advertised: Offer | None = None
    serial: int = 0
    settled_at: float = NEVER  # When a changed metric may be advertised (classic profile).

    # The best finite route ever advertised, and whether an earlier run may have advertised better.
    best_sequence: int | None = None
    best_cost: int = INFINITY
    guarded: bool = False

    # The newest number offered, when it first came, and when its cheapest route did.
    newest: int | None = None
    newest_cost: int = INFINITY
    first_at: float = 0.0
    cheapest_at: float = 0.0

    need: Need = Need.NONE
    ask_at: float = NEVER
    asks: int = 0

    @property
    def reachable(self) -> bool:
        return not self.route.sequence & 1

    @property
    def offer(self) -> Offer:
        """The route as this node would advertise it."""
        route = self.route
        if self.refused or self.role is Role.WITHHELD:
            return broken(route.sequence)
        if self.role is Role.STANDBY and route.cost < STANDBY_COST:
            return route._replace(cost=route.cost + STANDBY_COST)
        return route

    def route_via(self, neighbor: Neighbor | None, now: float) -> None:
        if self.via:
            self.via.routes -= 1
        if neighbor:
            neighbor.routes += 1
        self.via, self.installed_at = neighbor, now

    def observe(self, sequence: int, cost: int, now: float, settings: Settings) -> None:
        """Learn the settling time: how long the best route lags the first with the same number."""
        if sequence == self.newest:
            if cost < self.newest_cost and now - self.first_at < settings.hold_time:
                self.newest_cost, self.cheapest_at = cost, now
        elif self.newest is None or newer(sequence, self.newest):
            if not settings.weighted_settling:
                self.settling_time = settings.settling_time
            elif self.newest is not None:
                lag = self.cheapest_at - self.first_at
                self.settling_time += (1 - settings.settling_weight) * (lag - self.settling_time)
            self.newest, self.newest_cost = sequence, cost
            self.first_at = self.cheapest_at = now

    def raise_best(self, sequence: int, cost: int) -> None:
        if self.best_sequence is None or newer(sequence, self.best_sequence):
            self.best_sequence, self.best_cost = sequence, cost
        elif sequence == self.best_sequence and cost < self.best_cost:
            self.best_cost = cost


def broken(sequence: int) -> Offer:
    return Offer(sequence | 1, 0, INFINITY, -OLD)


def record_of(destination: Destination, route: Offer, now: float) -> Record:
    return Record(destination, route.sequence, route.hops, route.cost, now - route.born_at)
