"""The little that the queue, the probes and challenges must know about packets."""

import struct

from dsdvd.protocol.addresses import Address, family_of, from_bytes, to_bytes

SOLICITATION, ADVERTISEMENT = 135, 136
ARP_REPLY = b"\0\2"
NETWORK_CONTROL = 0xC0  # DSCP CS6: Wi-Fi queues it ahead of bulk traffic.

_ICMP, _UDP, _ICMPV6 = 1, 17, 58
_ICMP_ERRORS = (3, 4, 5, 11, 12)
_ECHO, ECHO_REPLY = {4: 8, 6: 128}, {4: 0, 6: 129}
_HOP_LIMIT = 64
_EXPERIMENTAL_OPTION = 253  # RFC 4727.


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
    return _icmpv6(1, 3, packet[: 1280 - 48], source + packet[8:24], _HOP_LIMIT)


def solicitation(source: Address, mac: bytes, target: Address, padding: int = 0) -> bytes:
    """An ARP request (RFC 826), or a neighbour solicitation (RFC 4861).

    It grows by up to `padding` bytes that the receiver skips, and leaves out of its answer.
    """
    ours, theirs = to_bytes(source), to_bytes(target)
    if family_of(target) == 4:
        return struct.pack("!HHBBH6s4s6x4s", 1, 0x0800, 6, 4, 1, mac, ours, theirs) + bytes(padding)
    options = b"\1\1" + mac
    if units := min(padding // 8, 255):
        options += bytes([_EXPERIMENTAL_OPTION, units]).ljust(8 * units, b"\0")
    return _icmpv6(SOLICITATION, 0, theirs + options, ours + theirs, 255, NETWORK_CONTROL)


def link_datagram(source: Address, target: Address, port: int, data: bytes) -> bytes:
    """The IP packet that a `LinkSocket` would make."""
    addresses, size = to_bytes(source) + to_bytes(target), 8 + len(data)
    udp = struct.pack("!HHH", port, port, size)
    checksum = _checksum(addresses + struct.pack("!HH", _UDP, size) + udp + data) or 0xFFFF
    udp += checksum.to_bytes(2) + data
    if family_of(target) == 6:
        return (
            struct.pack("!IHBB", 6 << 28 | NETWORK_CONTROL << 20, size, _UDP, 1) + addresses + udp
        )
    header = struct.pack("!BBH4xBB", 0x45, NETWORK_CONTROL, 20 + size, 1, _UDP)
    return header + _checksum(header + addresses).to_bytes(2) + addresses + udp


def echo_request(family: int, token: bytes) -> bytes:
    """For a raw ICMP socket, which fills in the checksum for IPv6. The token starts with the id."""
    return _icmp(_ECHO[family], 0, token[4:], b"", token[:4])


def link_echo(source: Address, target: Address, token: bytes) -> bytes:
    """An IPv6 ping as a whole packet, which no router passes on."""
    addresses = to_bytes(source) + to_bytes(target)
    return _icmpv6(_ECHO[6], 0, token, addresses, 1, NETWORK_CONTROL)


def is_echo_reply(family: int, received: bytes, token: bytes) -> bool:
    icmp = received[4 * (received[0] & 0xF) :] if family == 4 else received
    return icmp[4:] == token and icmp[0] == ECHO_REPLY[family]


def _icmpv6(
    kind: int, code: int, body: bytes, addresses: bytes, hop_limit: int, mark: int = 0
) -> bytes:
    icmp = _icmp(kind, code, body, addresses + struct.pack("!II", 8 + len(body), _ICMPV6))
    return (
        struct.pack("!IHBB", 6 << 28 | mark << 20, len(icmp), _ICMPV6, hop_limit) + addresses + icmp
    )


def _icmp(
    kind: int, code: int, quoted: bytes, pseudo_header: bytes, rest: bytes = bytes(4)
) -> bytes:
    checksum = _checksum(pseudo_header + bytes([kind, code]) + rest + quoted)
    return struct.pack("!BBH", kind, code, checksum) + rest + quoted


def _checksum(summed: bytes) -> int:
    # A number's remainder by 0xFFFF is the ones' complement sum of its 16-bit words.
    return -int.from_bytes(summed + bytes(len(summed) % 2)) % 0xFFFF
