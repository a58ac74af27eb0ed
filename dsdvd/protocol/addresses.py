"""Addresses, prefixes and destinations, each packed into one integer.

Tables hold up to millions of these in a simulation, and integers hash, sort and delta-encode
far faster than `ipaddress` objects. From the low bits up:

    128 bits address | 1 bit "is IPv6" | 8 bits count of host bits | origin's address

So a host's address, its full-length prefix and its destination are all the same number. An
offered network is a destination per node that offers it, which gives each its own sequence number.
"""

from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import TypeAlias

Address: TypeAlias = int
Prefix: TypeAlias = int
Destination: TypeAlias = int

IPV6 = 1 << 128
_HOST_BITS_SHIFT = 129
_ORIGIN_SHIFT = 137
_ADDRESS_MASK = (1 << _HOST_BITS_SHIFT) - 1
_PREFIX_MASK = (1 << _ORIGIN_SHIFT) - 1


def family_of(value: Destination) -> int:
    """4 or 6."""
    return 6 if value & IPV6 else 4


def width_of(value: Destination) -> int:
    return 128 if value & IPV6 else 32


def make_prefix(address: Address, length: int) -> Prefix:
    """Raises ValueError for an impossible length or an address with host bits set."""
    host_bits = width_of(address) - length
    if length < 0 or host_bits < 0:
        raise ValueError(f"/{length} is not a valid prefix length")
    if address & ((1 << host_bits) - 1):
        corrected = format_prefix(network_of(address, length))
        raise ValueError(f"{format_address(address)}/{length} has host bits set; use {corrected}")
    return address | host_bits << _HOST_BITS_SHIFT


def network_of(address: Address, length: int) -> Prefix:
    """The prefix of this length that contains the address."""
    host_bits = width_of(address) - length
    return address >> host_bits << host_bits | host_bits << _HOST_BITS_SHIFT


def make_destination(prefix: Prefix, origin: Address) -> Destination:
    return prefix | origin << _ORIGIN_SHIFT


def address_of(value: Destination) -> Address:
    return value & _ADDRESS_MASK


def length_of(value: Destination) -> int:
    return width_of(value) - (value >> _HOST_BITS_SHIFT & 0xFF)


def prefix_of(destination: Destination) -> Prefix:
    return destination & _PREFIX_MASK


def origin_of(destination: Destination) -> Address:
    """The node that offers this network, or 0 for a node's own address."""
    return destination >> _ORIGIN_SHIFT


def is_host(prefix: Prefix) -> bool:
    return prefix == address_of(prefix)


def contains(outer: Prefix, inner: Prefix) -> bool:
    host_bits = outer >> _HOST_BITS_SHIFT & 0xFF
    return (
        host_bits >= (inner >> _HOST_BITS_SHIFT & 0xFF)
        and not ((outer ^ inner) & _ADDRESS_MASK) >> host_bits
    )


def overlaps(one: Prefix, other: Prefix) -> bool:
    return contains(one, other) or contains(other, one)


def from_bytes(packed: bytes) -> Address:
    return int.from_bytes(packed) | (IPV6 if len(packed) == 16 else 0)


def to_bytes(address: Address) -> bytes:
    return (address & (IPV6 - 1)).to_bytes(width_of(address) // 8)


def parse_address(text: str) -> Address:
    return from_bytes(ip_address(text).packed)


def parse_prefix(text: str) -> Prefix:
    """A bare address is a host. Raises ValueError, with the corrected form for host bits."""
    length = ip_network(text, strict=False).prefixlen
    return make_prefix(parse_address(text.partition("/")[0]), length)


def format_address(address: Address) -> str:
    return str((IPv6Address if address & IPV6 else IPv4Address)(address & (IPV6 - 1)))


def format_prefix(prefix: Prefix) -> str:
    return f"{format_address(address_of(prefix))}/{length_of(prefix)}"


def format_destination(destination: Destination) -> str:
    """A bare address for a node, a prefix for an offered network."""
    if destination <= _ADDRESS_MASK:
        return format_address(destination)
    return format_prefix(prefix_of(destination))


DEFAULT = {4: parse_prefix("0.0.0.0/0"), 6: parse_prefix("::/0")}
LINK_LOCAL = parse_prefix("fe80::/10")
_SELF_ASSIGNED = parse_prefix("169.254.0.0/16")
_MARTIANS = {
    4: [parse_prefix(text) for text in ("0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3")],
    6: [LINK_LOCAL, *map(parse_prefix, ("::/96", "::ffff:0:0/96", "ff00::/8"))],
}


def is_link_local(address: Address) -> bool:
    return contains(LINK_LOCAL if address & IPV6 else _SELF_ASSIGNED, address)


def is_martian(prefix: Prefix) -> bool:
    """Loopback, multicast and the like, to which no route may lead."""
    return any(contains(outer, prefix) for outer in _MARTIANS[family_of(prefix)])
