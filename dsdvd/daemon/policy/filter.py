"""Which routes from the mesh this node takes, and why it declines the others."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

from dsdvd.protocol.addresses import (
    IPV6,
    Address,
    Destination,
    Prefix,
    contains,
    is_host,
    is_martian,
    length_of,
    origin_of,
    overlaps,
    prefix_of,
)


class Objection(StrEnum):
    """Owners, programs and other nodes see these words."""

    RESERVED = "reserved"
    OUTSIDE_RANGE = "outside-range"
    DENIED = "denied"
    OVERLAP = "overlap"
    NO_DEFAULT = "no-default"
    OWN_UPLINK = "own-uplink"
    GATEWAY = "gateway"


def is_default_like(prefix: Prefix) -> bool:
    """So wide that it would take over an uplink's traffic, as 0.0.0.0/1 and 2000::/3 do."""
    return length_of(prefix) < (7 if prefix & IPV6 else 8)


def within(prefix: Prefix, outers: Iterable[Prefix]) -> bool:
    return any(contains(outer, prefix) for outer in outers)


def permitted(prefix: Prefix, allow: Iterable[Prefix] | None, deny: Iterable[Prefix]) -> bool:
    allowed = allow is None or is_default_like(prefix) or within(prefix, allow)
    return allowed and not within(prefix, deny)


def host_deny(deny: Iterable[Prefix]) -> list[Prefix]:
    """A /0 means every network; cutting off every node too would lock the owner out."""
    return [prefix for prefix in deny if length_of(prefix)]


@dataclass(frozen=True, slots=True)
class Filter:
    """One family's test for routes from the mesh. Equal filters give equal answers."""

    ranges: frozenset[Prefix]
    any_host: bool
    reserved: frozenset[Address]  # Our own addresses, and our subnets' broadcast addresses.
    shadowed: frozenset[Prefix]  # No node lives here: other interfaces' subnets, and denials.
    networks: frozenset[Prefix]
    to_default: Objection | None
    allow: tuple[Prefix, ...] | None
    deny: tuple[Prefix, ...]

    def accepts(self, destination: Destination) -> bool:
        return self.objection(destination) is None

    def objection(self, destination: Destination) -> Objection | None:
        prefix, origin = prefix_of(destination), origin_of(destination)
        if is_martian(prefix) or prefix in self.reserved:
            return Objection.RESERVED
        in_mesh = is_host(prefix) and within(prefix, self.ranges)
        if in_mesh or not origin:
            if not (in_mesh or (self.any_host and is_host(prefix))):
                return Objection.OUTSIDE_RANGE
            if not within(prefix, self.shadowed):
                return None
            return Objection.DENIED if within(prefix, host_deny(self.deny)) else Objection.OVERLAP
        if not permitted(prefix, self.allow, self.deny):
            return Objection.DENIED
        if is_default_like(prefix):
            return self.to_default
        return Objection.OVERLAP if any(overlaps(prefix, n) for n in self.networks) else None
