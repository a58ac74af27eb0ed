"""The packets that are sent through the twin."""

import socket
import struct
from ipaddress import ip_address
from typing import NamedTuple

from dsdvd.doctor.lookups import End
from dsdvd.doctor.paths import Protocol

NUMBERS: dict[Protocol, int] = {
    "tcp": socket.IPPROTO_TCP,
    "udp": socket.IPPROTO_UDP,
    "icmpv6": socket.IPPROTO_ICMPV6,
}
_SYN, _RST, _ACK = 0x02, 0x04, 0x10


class Probe(NamedTuple):
    """For ICMPv6, `port` is the type."""

    source: End
    sink: End
    protocol: Protocol
    source_port: int
    port: int
    is_reply: bool = False

    @property
    def hooks(self) -> tuple[str, ...]:
        """Where netfilter sees it, in order."""
        arriving, leaving = ("ingress", "prerouting"), ("postrouting", "egress")
        if self.source.interface is None:
            return ("output", *leaving)
        return (*arriving, "forward", *leaving) if self.sink.interface else (*arriving, "input")

    def reply(self) -> "Probe":
        return Probe(self.sink, self.source, self.protocol, self.port, self.source_port, True)

    def encode(self) -> bytes:
        addresses = self.source.address.packed + self.sink.address.packed
        number, ports = NUMBERS[self.protocol], struct.pack("!HH", self.source_port, self.port)
        if self.protocol == "tcp":
            flags = _SYN | _ACK if self.is_reply else _SYN
            body, at = ports + struct.pack("!IIBBH4x", 0, self.is_reply, 0x50, flags, 1024), 16
        elif self.protocol == "udp":
            body, at = ports + struct.pack("!H2x", 24) + bytes(16), 6
        else:
            body, at = bytes([self.port]) + bytes(7) + self.source.address.packed, 2
        body = _summed(body, at, addresses + struct.pack("!HH", number, len(body)))
        hop_limit = 255 if self.protocol == "icmpv6" else 1 if self.port == self.source_port else 64
        if self.source.address.version == 6:
            return struct.pack("!IHBB", 6 << 28, len(body), number, hop_limit) + addresses + body
        header = struct.pack("!BxH4xBB2x", 0x45, 20 + len(body), hop_limit, number) + addresses
        return _summed(header, 10) + body

    def is_body(self, body: bytes) -> bool:
        """Whether this is the probe's own transport header, and not the kernel's answer to it."""
        if self.protocol == "icmpv6":
            return body[0] == self.port
        if self.protocol == "tcp" and body[13] & _RST:
            return False
        return self.is_reply or int.from_bytes(body[2:4]) == self.port

    def found_in(self, packet: bytes) -> "Probe | None":
        """The probe as this IP packet has it, perhaps with another source after NAT."""
        size = len(self.sink.address.packed)
        number, start = (packet[9], 12) if size == 4 else (packet[6], 8)
        source, sink = packet[start : start + size], packet[start + size : start + 2 * size]
        body = packet[start + 2 * size :]
        ours = number == NUMBERS[self.protocol] and sink == self.sink.address.packed
        if not ours or not self.is_body(body):
            return None
        end = End(self.source.interface, ip_address(source))
        return self._replace(source=end, source_port=int.from_bytes(body[:2]))


def _summed(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    checksum = -int.from_bytes(pseudo_header + data) % 0xFFFF or 0xFFFF
    return data[:at] + checksum.to_bytes(2) + data[at + 2 :]
