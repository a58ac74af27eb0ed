"""The names that nodes have given."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dsdvd.protocol.addresses import Address, format_address
from dsdvd.wire.survey import Identity

MAX_NODES = 1024
MAX_ADDRESSES = 4 * MAX_NODES


class Listing(NamedTuple):
    node: Address  # The first of its node's addresses.
    name: str | None


class Directory:
    def __init__(self, is_node: Callable[[Address], bool]) -> None:
        """`is_node` says whether an address can be reached now."""
        self._is_node = is_node
        self.listings: dict[Address, Listing] = {}
        self.own = Identity()

    def node_of(self, address: Address) -> Address:
        listing = self.listings.get(address)
        return listing.node if listing else address

    def learn(self, address: Address, identity: Identity) -> tuple[list[Address], set[Address]]:
        """Returns the addresses that now have its name, and those that have lost theirs.

        A node names only those of its addresses that the mesh routes, or has routed.
        """
        old = self.listings.get(address)
        had = {
            a
            for a, one in self.listings.items()
            # One that had this name and is gone was this node, before it changed its address.
            if one == old or (one.name == identity.name and not self._is_node(one.node))
        }
        addresses = [a for a in identity.addresses if a == address or a in had or self._is_node(a)]
        addresses += [address] * (address not in addresses)
        for one in had:
            del self.listings[one]
        for one in addresses:
            self.put(one, Listing(addresses[0], identity.name))
        return addresses, had.difference(addresses)

    def group(self, addresses: Iterable[Address]) -> None:
        """A neighbour says that these are one node's. What a node has said of itself stands."""
        routed = [address for address in addresses if self._is_node(address)]
        known = next((self.listings[a] for a in routed if a in self.listings), None)
        for address in (address for address in routed if address not in self.listings):
            self.put(address, known or Listing(routed[0], None))

    def names(self) -> dict[Address, str]:
        """Nodes with one name are told apart by the ends of their addresses."""
        claims = self._claims()
        labels = {nodes[0]: name for name, nodes in claims.items() if len(nodes) == 1}
        taken = set(claims)
        for name, nodes in self.clashes().items():
            for node in nodes:
                labels[node] = told_apart(name, node, nodes, taken)
                taken.add(labels[node])
        return {a: labels[one.node] for a, one in self._everyone().items() if one.node in labels}

    def clashes(self) -> dict[str, list[Address]]:
        return {name: nodes for name, nodes in self._claims().items() if len(nodes) > 1}

    def put(self, address: Address, listing: Listing) -> None:
        self.listings.pop(address, None)
        self.listings[address] = listing
        if len(self.listings) > MAX_ADDRESSES:
            del self.listings[next(iter(self.listings))]

    def _everyone(self) -> dict[Address, Listing]:
        own = self.own.addresses
        return self.listings | {address: Listing(own[0], self.own.name) for address in own}

    def _claims(self) -> dict[str, list[Address]]:
        """A node that is away keeps its name only while no other has it."""
        claims: defaultdict[str, list[Address]] = defaultdict(list)
        for address, listing in self._everyone().items():
            if listing.name and address == listing.node:
                claims[listing.name].append(address)
        own = self.own.addresses
        return {
            name: sorted(n for n in nodes if n in own or self._is_node(n)) or nodes[-1:]
            for name, nodes in claims.items()
        }


def told_apart(name: str, node: Address, nodes: Iterable[Address], taken: set[str]) -> str:
    def ending(address: Address, parts: int) -> str:
        return "-".join(re.findall(r"\w+", format_address(address))[-parts:])

    for parts in range(1, 9):
        own = ending(node, parts)
        label = f"{name[: 62 - len(own)]}-{own}"
        if label not in taken and all(ending(n, parts) != own for n in nodes if n != node):
            return label
    return f"{node:x}"
