"""Which peer each prefix is allowed to. No I/O.

WireGuard sends a packet to the peer with the longest prefix that fits, and takes a source only
from that peer. So a gateway's default must leave out the mesh's own range, and each network whose
origin is not yet a peer. Otherwise the gateway could read their packets, and pose as them.
"""

from collections.abc import Collection, Iterator, Mapping

from dsdvd.protocol.addresses import (
    Prefix,
    address_of,
    contains,
    is_host,
    length_of,
    network_of,
    width_of,
)


def share_out(
    owners: Mapping[Prefix, bytes], unowned: Collection[Prefix], ranges: Collection[Prefix]
) -> dict[Prefix, bytes]:
    """`unowned` are routed too. Within `ranges`, only single addresses have owners."""

    def in_range(prefix: Prefix) -> bool:
        return any(contains(whole, prefix) for whole in ranges)

    networks = sorted((one for one in owners if not (is_host(one) or in_range(one))), key=length_of)
    holes = {*ranges, *(prefix for prefix in unowned if not in_range(prefix))}
    # The pieces around a hole would be longer than a network that it lies in.
    holes |= {network for network in networks if any(contains(network, one) for one in holes)}
    pieces = {
        piece: owners[network]
        for network in networks
        for piece in _without(network, [one for one in holes if one != network])
    }
    return pieces | {prefix: key for prefix, key in owners.items() if is_host(prefix)}


def _without(prefix: Prefix, holes: Collection[Prefix]) -> Iterator[Prefix]:
    if not (inside := [hole for hole in holes if contains(prefix, hole)]):
        yield prefix
    elif prefix not in inside:
        length = length_of(prefix) + 1
        for bit in (0, 1 << width_of(prefix) - length):
            yield from _without(network_of(address_of(prefix) | bit, length), inside)
