"""Every node's forwarding table, as its kernel would hold it."""

from collections.abc import Mapping

from dsdvd.protocol.addresses import Prefix, contains, length_of
from dsdvd.sim.world.scenario import node_address

# In place of a next hop's index.
REJECT = -1
LOCAL = -2
NO_ROUTE = -3


class Tables:
    """A target stands for the addresses whose longest match, among all prefixes ever offered,
    is that prefix. They are all forwarded alike, so following one covers them all.
    """

    def __init__(self, size: int) -> None:
        self.routes: list[dict[Prefix, int]] = [{} for _ in range(size)]
        self.local: list[set[Prefix]] = [{node_address(node)} for node in range(size)]
        self.origins: dict[Prefix, set[int]] = {}  # Everyone who has ever offered the network.
        self.matches: dict[Prefix, list[Prefix]] = {}  # Per target, longest first.
        self.covered: dict[Prefix, list[Prefix]] = {}  # Per prefix, the targets within it.
        for node in range(size):
            address = node_address(node)
            self.matches[address] = [address]
            self.covered[address] = [address]

    def offer(self, node: int, prefix: Prefix) -> None:
        self.local[node].add(prefix)
        self.origins.setdefault(prefix, set()).add(node)
        if prefix in self.matches:
            return
        self.matches[prefix] = [other for other in self.matches if contains(other, prefix)]
        for other in self.matches[prefix]:
            self.covered[other].append(prefix)
        self.covered[prefix] = [target for target in self.matches if contains(prefix, target)]
        for target in self.covered[prefix]:
            self.matches[target].append(prefix)
            self.matches[target].sort(key=length_of, reverse=True)

    def write(self, node: int, changes: Mapping[Prefix, int | None]) -> list[Prefix]:
        """Returns the prefixes whose route really changed."""
        routes = self.routes[node]
        changed = []
        for prefix, hop in changes.items():
            if routes.get(prefix) != hop:
                changed.append(prefix)
                if hop is None:
                    del routes[prefix]
                else:
                    routes[prefix] = hop
        return changed

    def next_hop(self, node: int, target: Prefix) -> int:
        for prefix in self.matches[target]:
            if prefix in self.local[node]:
                return LOCAL
            if (hop := self.routes[node].get(prefix)) is not None:
                return hop
        return NO_ROUTE

    def matched(self, node: int, target: Prefix) -> Prefix:
        """The route by which a node forwards to this target; it must have one."""
        return next(prefix for prefix in self.matches[target] if prefix in self.routes[node])
