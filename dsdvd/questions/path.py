"""All that questions need to know of routing."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.airtime import Budget, Priority

_HOPS_HEARD = 3  # No node is in range of more of one path's transmissions than about this many.


class Path(NamedTuple):
    """The way to another node. `tries` and `budget` are those of its first link."""

    source: Address  # Ours, to which the mesh can answer; or 0 if there is none.
    hops: int
    tries: float
    budget: Budget

    def ready_at(self) -> float:
        return self.budget.ready_at(Priority.SPARE)

    def spend(self, size: int, now: float) -> bool:
        """Whether a packet may be sent. Relays forward it unasked, so this end pays for them."""
        if allowed := self.budget.spend(Priority.SPARE, size, now, self.tries):
            self.budget.charge_relays(size, now, min(self.hops, _HOPS_HEARD) - 1)
        return allowed


# Given an address and the time. Only a node of the mesh has a path.
PathTo: TypeAlias = Callable[[Address, float], Path | None]
