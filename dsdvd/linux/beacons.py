"""The packet socket for aiming. It needs no route, so it works on a link that is not up."""

import socket
from collections.abc import Iterator
from typing import NamedTuple

from dsdvd.linux import bpf, packets
from dsdvd.linux.frames import ARP, ETHERTYPES, EVERY_TYPE, icmpv6, open_tap, to_port
from dsdvd.linux.sockets import BROADCAST, VOICE, arrival_time, set_priority, stamp_arrivals
from dsdvd.protocol.addresses import Address, family_of, from_bytes, parse_address
from dsdvd.protocol.airtime import HEADERS

EVERYONE = {4: BROADCAST, 6: parse_address("ff02::1")}
_EVERY_MAC = {4: b"\xff" * 6, 6: b"\x33\x33\0\0\0\1"}
_ECHO_TOKEN = b"dsdv"
_READS = 64


class Heard(NamedTuple):
    source: Address
    data: bytes | None  # None for the answer to an echo.
    mac: bytes
    arrived_at: float | None


class BeaconTap:
    """Broadcasts datagrams and echoes. Passes the echoes' answers, and datagrams that start so."""

    def __init__(self, interface: str, address: Address, port: int, start: bytes) -> None:
        """Raises OSError."""
        self._interface, self.address, self._port = interface, address, port
        self._family = family = family_of(address)
        ip = bpf.Field(bpf.ETHERTYPE, ETHERTYPES[family].to_bytes(4))
        answers = [ip, *icmpv6(packets.ECHO_REPLY[6]), bpf.Field(48, _ECHO_TOKEN)]
        if family == 4:
            arp = bpf.Field(bpf.ETHERTYPE, ARP.to_bytes(4))
            answers = [arp, bpf.Field(6, packets.ARP_REPLY), bpf.Field(24, bytes(4))]
        to_us = bpf.Field(bpf.PACKET_TYPE, socket.PACKET_HOST.to_bytes(4))
        datagrams = [ip, *to_port(family, port), bpf.Field(HEADERS[family], start[:2])]
        rules = [[to_us, *answers], datagrams]
        self.socket = open_tap(interface, EVERY_TYPE, socket.SOCK_DGRAM, 1 << 16, rules, keep=True)
        set_priority(self.socket, VOICE)
        stamp_arrivals(self.socket)

    def send(self, data: bytes) -> None:
        """Raises OSError."""
        packet = packets.link_datagram(self.address, EVERYONE[self._family], self._port, data)
        self._broadcast(packet, ETHERTYPES[self._family])

    def echo(self, target: Address) -> None:
        """Raises OSError. Its answer cannot be taken for that to one of routing's probes: an ARP
        request from no address (RFC 5227), or in IPv6 a ping.
        """
        if self._family == 4:
            self._broadcast(packets.solicitation(0, self.socket.getsockname()[4], target), ARP)
        else:
            self._broadcast(packets.link_echo(self.address, target, _ECHO_TOKEN), ETHERTYPES[6])

    def read(self) -> Iterator[Heard]:
        for _ in range(_READS):
            try:
                packet, ancillary, _, (_, ethertype, kind, _, mac) = self.socket.recvmsg(256, 64)
            except OSError:
                return
            at, start = arrival_time(ancillary), HEADERS[self._family]
            if ethertype == ARP:
                yield Heard(from_bytes(packet[14:18]), None, mac, at)
            elif kind != socket.PACKET_OUTGOING and (ends := packets.endpoints(packet)):
                is_echo = self._family == 6 and packet[6] == socket.IPPROTO_ICMPV6
                # A short frame may have been padded.
                end = start - 8 + int.from_bytes(packet[start - 4 : start - 2])
                yield Heard(ends[0], None if is_echo else packet[start:end], mac, at)

    def _broadcast(self, packet: bytes, ethertype: int) -> None:
        self.socket.sendto(packet, (self._interface, ethertype, 0, 0, _EVERY_MAC[self._family]))
