"""The little that the queue must know about IP packets."""

import struct

from dsdvd.protocol.addresses import Address, from_bytes, to_bytes

_ICMP, _ICMPV6 = 1, 58
_ICMP_ERRORS = (3, 4, 5, 11, 12)
_HOP_LIMIT = 64


def endpoints(packet: bytes) -> tuple[Address, Address] | None:
    """Source and destination, or None if this is not an IP packet."""
    if len(packet) >= 20 and packet[0] >> 4 == 4:
        return from_bytes(packet[12:16]), from_bytes(packet[16:20])
    if len(packet) >= 40 and packet[0] >> 4 == 6:
        return from_bytes(packet[8:24]), from_bytes(packet[24:40])
    return None


def host_unreachable(packet: bytes, sender: Address) -> bytes | None:
    """The ICMP error for an undeliverable packet, or None where the RFCs forbid one.

    TCP takes this code as a passing fault, so an established flow outlives it.
    """
    source = to_bytes(sender)
    if packet[0] >> 4 == 4:
        payload = packet[4 * (packet[0] & 0xF) :]
        later_fragment = int.from_bytes(packet[6:8]) & 0x1FFF
        if later_fragment or (packet[9] == _ICMP and (not payload or payload[0] in _ICMP_ERRORS)):
            return None
        icmp = _icmp(3, 1, packet[: 576 - 28], b"")
        # The kernel fills in the header's identifier and checksum.
        header = struct.pack("!BBH4xBB2x", 0x45, 0xC0, 20 + len(icmp), _HOP_LIMIT, _ICMP)
        return header + source + packet[12:16] + icmp
    if packet[6] == _ICMPV6 and packet[40:41] < b"\x80":
        return None
    quoted = packet[: 1280 - 48]
    addresses = source + packet[8:24]
    icmp = _icmp(1, 3, quoted, addresses + struct.pack("!II", 8 + len(quoted), _ICMPV6))
    return struct.pack("!IHBB", 6 << 28, len(icmp), _ICMPV6, _HOP_LIMIT) + addresses + icmp


def _icmp(kind: int, code: int, quoted: bytes, pseudo_header: bytes) -> bytes:
    summed = pseudo_header + bytes([kind, code]) + quoted + bytes(len(quoted) % 2)
    # A number's remainder by 0xFFFF is the ones' complement sum of its 16-bit words.
    checksum = -int.from_bytes(summed) % 0xFFFF
    return struct.pack("!BBH4x", kind, code, checksum) + quoted
