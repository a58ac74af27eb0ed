"""Which peer stands behind each address and network, at one moment. No I/O."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

from dsdvd.daemon.private.allowed import share_out
from dsdvd.daemon.private.peers import Peer
from dsdvd.members.identity import Member
from dsdvd.protocol.addresses import Address, Prefix


@dataclass(frozen=True)
class Holdings:
    routed: frozenset[Prefix] = frozenset()
    holders: Mapping[Address, Peer] = field(default_factory=dict)  # Of nodes' addresses.
    owners: Mapping[Prefix, Peer] = field(default_factory=dict)  # Those, and offered networks.

    @property
    def unowned(self) -> frozenset[Prefix]:
        return self.routed.difference(self.owners)

    def strangers(self, addresses: Iterable[Address]) -> list[Address]:
        """Those that have a route, and no peer."""
        return [one for one in addresses if one in self.routed and one not in self.holders]

    def endpoint(self, peer: Peer) -> Address:
        """IPv4 if it can, whose header is the smaller; 0 while it has no route."""
        held = (one for one in peer.claimed if self.holders.get(one) is peer)
        return min(self.routed.intersection(held), default=0)

    def allowed(
        self, peers: Iterable[Peer], ranges: Collection[Prefix]
    ) -> dict[bytes, set[Prefix]]:
        allowed = {peer.key: set[Prefix]() for peer in peers}
        keys = {prefix: peer.key for prefix, peer in self.owners.items()}
        for prefix, key in share_out(keys, self.unowned, ranges).items():
            allowed[key].add(prefix)
        return allowed


def find_holdings(
    peers: Iterable[Peer],
    routed: Iterable[Prefix],
    origins: Mapping[Prefix, Address],
    is_node: Callable[[Address], bool],
    may_use: Callable[[Member, Prefix], bool],
) -> Holdings:
    """An address that is in nobody's certificate goes to the first peer that claims it."""
    holders: dict[Address, Peer] = {}
    for peer in peers:
        for address in peer.claimed:
            if address in peer.member.addresses:
                holders[address] = peer
            elif is_node(address) and may_use(peer.member, address):
                holders.setdefault(address, peer)
    offered = {
        prefix: holders[origin]
        for prefix, origin in origins.items()
        if origin in holders and may_use(holders[origin].member, prefix)
    }
    return Holdings(frozenset(routed), holders, holders | offered)
