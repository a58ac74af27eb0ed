"""Packet sockets: frames that the IP stack would handle without a word to the daemon."""

import socket
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from dsdvd.linux import bpf, packets
from dsdvd.linux.sockets import VOICE, arrival_time, enlarge_buffers, set_priority, stamp_arrivals
from dsdvd.protocol.addresses import Address, family_of, from_bytes, to_bytes
from dsdvd.protocol.airtime import HEADERS

EVERY_TYPE, ARP = 0x0003, 0x0806
ETHERTYPES = {4: 0x0800, 6: 0x86DD}
_SOL_PACKET, _IGNORE_OUTGOING = 263, 23
_ETHERNET_HEADER = 14
_MAX_SENDERS = 16
_READS = 64


def open_tap(
    interface: str, ethertype: int, kind: int, room: int, rules: Sequence[bpf.Rule], *, keep: bool
) -> socket.socket:
    """They stay open and only their filters change: closing one blocks for milliseconds."""
    tap = socket.socket(socket.AF_PACKET, kind | socket.SOCK_NONBLOCK, 0)
    try:
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, room)
        bpf.attach(tap, rules, keep=keep)
        tap.bind((interface, ethertype))
    except OSError:
        tap.close()
        raise
    return tap


def to_port(family: int, port: int, start: int = 0) -> list[bpf.Field]:
    protocol_at, port_at = (9, 22) if family == 4 else (6, 42)
    udp = bpf.Field(start + protocol_at, bytes([socket.IPPROTO_UDP]))
    return [udp, bpf.Field(start + port_at, port.to_bytes(2))]


def icmpv6(kind: int, start: int = 0) -> list[bpf.Field]:
    icmp = bpf.Field(start + 6, bytes([socket.IPPROTO_ICMPV6]))
    return [icmp, bpf.Field(start + 40, bytes([kind]))]


def _control_icmp(family: int, start: int) -> list[bpf.Field]:
    """ICMP that is marked as network control, as errors and the shaper's probes are."""
    if family == 4:
        mark = bpf.Field(start + 1, bytes([packets.NETWORK_CONTROL]))
        return [mark, bpf.Field(start + 9, bytes([socket.IPPROTO_ICMP]))]
    mark = bpf.Field(start, bytes([6 << 4 | packets.NETWORK_CONTROL >> 4]))
    return [mark, bpf.Field(start + 6, bytes([socket.IPPROTO_ICMPV6]))]


class Frame(NamedTuple):
    mac: bytes
    answer_of: Address  # Whose ARP reply or neighbour advertisement this is, or 0.
    from_our_address: bool
    arrived_at: float | None


class ProbeTap:
    """Sends probes. Passes their answers, any frame from chosen senders, and protocol datagrams
    that claim our own address.
    """

    def __init__(self, interface: str, address: Address, port: int) -> None:
        self._interface, self._address, self._port = interface, address, port
        self._family = family = family_of(address)
        ip = bpf.Field(bpf.ETHERTYPE, ETHERTYPES[family].to_bytes(4))
        # IPv6 needs no rule for impostors, as the kernel detects duplicates on a link itself.
        self._impostor = [bpf.Field(12, to_bytes(address)), *to_port(4, port)] * (family == 4)
        self._rules = [[ip, *icmpv6(packets.ADVERTISEMENT)]]
        if family == 4:
            arp = bpf.Field(bpf.ETHERTYPE, ARP.to_bytes(4))
            self._rules = [[ip, *self._impostor], [arp, bpf.Field(6, packets.ARP_REPLY)]]
        self.socket = open_tap(
            interface, EVERY_TYPE, socket.SOCK_DGRAM, 1 << 15, self._rules, keep=True
        )
        set_priority(self.socket, VOICE)
        stamp_arrivals(self.socket)
        with suppress(OSError):  # Before Linux 4.20, `read` leaves them out.
            self.socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)

    def question(self, target: Address, padding: int) -> bytes:
        """An ARP request or neighbour solicitation."""
        return packets.solicitation(self._address, self.socket.getsockname()[4], target, padding)

    def send(self, question: bytes, mac: bytes) -> None:
        """Raises OSError."""
        ethertype = ARP if self._family == 4 else ETHERTYPES[6]
        self.socket.sendto(question, (self._interface, ethertype, 0, 0, mac))

    def send_datagram(self, data: bytes, to: Address, mac: bytes) -> None:
        """A protocol datagram, whatever the neighbour table says. Raises OSError."""
        packet = packets.link_datagram(self._address, to, self._port, data)
        self.socket.sendto(packet, (self._interface, ETHERTYPES[self._family], 0, 0, mac))

    def watch(self, macs: Iterable[bytes]) -> None:
        rules = [
            [bpf.Field(bpf.LINK_HEADER + 6, mac[:2]), bpf.Field(bpf.LINK_HEADER + 8, mac[2:])]
            for mac in macs
        ]
        choices = ([*self._rules, *rules[:most]] for most in (_MAX_SENDERS, 4, 1, 0))
        bpf.attach_what_fits(self.socket, *choices)

    def read(self) -> list[Frame]:
        frames = []
        for _ in range(_READS):
            try:
                start, ancillary, _, (_, ethertype, kind, _, mac) = self.socket.recvmsg(64, 64)
            except OSError:
                break
            if kind == socket.PACKET_OUTGOING or self._may_be_a_copy(start, ethertype, kind):
                continue
            answer = b""
            if ethertype == ARP and start[6:8] == packets.ARP_REPLY:
                answer = start[14:18] * any(start[24:28])  # Aiming asks from no address.
            elif ethertype == ETHERTYPES[6] and _matches(start, icmpv6(packets.ADVERTISEMENT)):
                answer = start[48:64]
            claimed = ethertype == ETHERTYPES[4] and _matches(start, self._impostor)
            answer_of = from_bytes(answer) * (kind == socket.PACKET_HOST)
            frames.append(Frame(mac, answer_of, claimed, arrival_time(ancillary)))
        return frames

    def _may_be_a_copy(self, packet: bytes, ethertype: int, kind: int) -> bool:
        """Multicast that has come by relays still bears its source's MAC, and proves no link."""
        if kind == socket.PACKET_HOST or ethertype == ARP:
            return False
        family = 4 if ethertype == ETHERTYPES[4] else 6
        is_icmpv6 = family == 6 and _matches(packet, icmpv6(0)[:1])
        return not (is_icmpv6 or _matches(packet, to_port(family, self._port)))


def _matches(packet: bytes, rule: bpf.Rule) -> bool:
    return bool(rule) and all(packet.startswith(value, offset) for offset, value in rule)


class SenderTap:
    """Keeps copies of protocol datagrams, for their senders' MAC addresses. It wakes nobody."""

    def __init__(self, interface: str, family: int, port: int) -> None:
        self._start = HEADERS[family]
        rules = [to_port(family, port)]
        self.socket = open_tap(
            interface, ETHERTYPES[family], socket.SOCK_DGRAM, 1 << 17, rules, keep=True
        )

    def sender_of(self, datagram: bytes) -> bytes | None:
        """For the datagram that the UDP socket gave last."""
        for _ in range(_READS):
            try:
                packet, sender = self.socket.recvfrom(self._start + len(datagram))
            except OSError:
                break
            if packet.startswith(datagram, self._start):
                mac: bytes = sender[4]
                return mac if len(mac) == 6 else None
        return None


class FrameSender:
    """Sends IP packets as they are: the firewall and its NAT have seen them once already."""

    def __init__(self) -> None:
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, 0)
        enlarge_buffers(self.socket)

    def send(self, packet: bytes, interface: str, mac: bytes) -> None:
        self.socket.sendto(packet, (interface, ETHERTYPES[packet[0] >> 4], 0, 0, mac))


class TrafficTap:
    """A sample of the unicast data that leaves: what fits a small buffer between two reads."""

    def __init__(self, interface: str, family: int, own_ports: Iterable[int]) -> None:
        others = [ARP, ETHERTYPES[6 if family == 4 else 4]]
        ignored = [
            *([bpf.Field(bpf.PACKET_TYPE, kind.to_bytes(4))] for kind in range(4)),  # Arriving.
            *([bpf.Field(12, ethertype.to_bytes(2))] for ethertype in others),
            *([bpf.Field(0, group)] for group in (b"\xff\xff", b"\x33\x33", b"\x01\x00")),
            *(to_port(family, port, _ETHERNET_HEADER) for port in own_ports),
            _control_icmp(family, _ETHERNET_HEADER),
        ]
        if family == 6:
            kinds = packets.SOLICITATION, packets.ADVERTISEMENT
            ignored += [icmpv6(kind, _ETHERNET_HEADER) for kind in kinds]
        self._mac = bytearray(6)
        self.socket = open_tap(interface, EVERY_TYPE, socket.SOCK_RAW, 20_000, ignored, keep=False)

    def read(self) -> tuple[set[bytes], int, int]:
        """The MAC addresses that frames went to, how many there were, and their bytes."""
        macs, frames, size = set(), 0, 0
        with suppress(OSError):
            while frames < _READS:
                size += self.socket.recv_into(self._mac, 0, socket.MSG_TRUNC)
                macs.add(bytes(self._mac))
                frames += 1
        return macs, frames, size
