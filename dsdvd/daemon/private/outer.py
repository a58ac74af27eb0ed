"""The packets that travel outside the tunnel: telling them apart, seeing and sending them."""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from dsdvd.daemon.config.model import TUNNEL_PORT
from dsdvd.daemon.private.handshakes import DATA, SIZES, Message
from dsdvd.linux import bpf
from dsdvd.linux.packets import endpoints
from dsdvd.linux.sockets import FAMILIES, host_text, packet_info
from dsdvd.members.layout import OUTSIDE_MARK, PORT
from dsdvd.protocol.addresses import Address, family_of, to_bytes
from dsdvd.protocol.airtime import HEADERS

_EVERY_PROTOCOL, _FRAGMENT = 3, 44
_ETHERTYPE = {4: 0x0800, 6: 0x86DD}
_PROTOCOL_AT, _SOURCE_ENDS, _DESTINATION_ENDS = {4: 9, 6: 6}, {4: 16, 6: 24}, {4: 20, 6: 40}
_READS = 32


def is_outer(packet: bytes) -> bool:
    """Whether it is WireGuard's or the members' TLS. The firewall lets the queue have no others
    from the radio, and none like them from elsewhere.
    """
    if len(packet) < 24:
        return False
    if packet[0] >> 4 == 4:
        protocol, start = packet[9], 4 * (packet[0] & 0xF)
        later_fragment = int.from_bytes(packet[6:8]) & 0x1FFF
    elif packet[6] == _FRAGMENT:
        protocol, start = int.from_bytes(packet[40:41]), 48
        later_fragment = int.from_bytes(packet[42:44]) >> 3
    else:
        protocol, start, later_fragment = packet[6], 40, 0
    source, to = (int.from_bytes(packet[at : at + 2]) for at in (start, start + 2))
    return not later_fragment and (
        (protocol == socket.IPPROTO_UDP and to == TUNNEL_PORT)
        or (protocol == socket.IPPROTO_TCP and PORT in (source, to))
    )


def send(message: Message) -> None:
    """As WireGuard did. A copy of its frame would lack the checksum that the driver adds."""
    own, other, data = message
    family = family_of(other)
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    with suppress(OSError), socket.socket(FAMILIES[family], kind, socket.IPPROTO_UDP) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, OUTSIDE_MARK)
        if family == 6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_CHECKSUM, 6)
        header = struct.pack("!HHH2x", TUNNEL_PORT, TUNNEL_PORT, 8 + len(data))
        sock.sendmsg([header, data], packet_info(family, 0, own), 0, (host_text(other), 0))


class Tap:
    """Passes this node's handshake messages, and data for it from anyone who is not its peer."""

    def __init__(self) -> None:
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        self.socket = socket.socket(socket.AF_PACKET, kind, socket.htons(_EVERY_PROTOCOL))
        self._own = self._known = frozenset[Address]()
        bpf.attach(self.socket, [], keep=True)
        for _ in range(_READS):  # Whatever came before the filter.
            list(self.read())

    def close(self) -> None:
        self.socket.close()

    def watch(self, own: frozenset[Address], known: frozenset[Address]) -> None:
        if (own, known) == (self._own, self._known):
            return
        self._own, self._known = own, known
        shaking = [[*_wireguard(family, kind)] for family in (4, 6) for kind in SIZES]
        data = [[*_wireguard(family_of(a), DATA), _ends(a, _DESTINATION_ENDS)] for a in own]
        expected = [[_kind(family_of(a), DATA), _ends(a, _SOURCE_ENDS)] for a in known]
        try:
            bpf.attach(self.socket, [*shaking, *data], keep=True, unless=expected)
        except OSError:  # No room for so many. A peer's next handshake will tell of it.
            bpf.attach(self.socket, shaking, keep=True)

    def read(self) -> Iterator[tuple[bool, Message] | None]:
        """Whether each was sent or received; None for what is not this node's."""
        for _ in range(_READS):
            try:
                packet, (_, _, kind, *_) = self.socket.recvfrom(256)
            except OSError:
                return
            sent = kind == socket.PACKET_OUTGOING
            message = parse(packet, sent=sent)
            yield (sent, message) if message and message.own in self._own else None


def parse(packet: bytes, *, sent: bool) -> Message | None:
    if (ends := endpoints(packet)) is None:
        return None
    data = packet[HEADERS[family_of(ends[0])] :]
    if not data or (len(data) != SIZES.get(data[0]) and data[0] != DATA):
        return None
    return Message(ends[not sent], ends[sent], data)


def _wireguard(family: int, kind: int) -> Iterator[bpf.Field]:
    yield bpf.Field(bpf.ETHERTYPE, _ETHERTYPE[family].to_bytes(4))
    yield bpf.Field(_PROTOCOL_AT[family], bytes([socket.IPPROTO_UDP]))
    yield bpf.Field(HEADERS[family] - 6, TUNNEL_PORT.to_bytes(2))
    yield _kind(family, kind)


def _kind(family: int, kind: int) -> bpf.Field:
    return bpf.Field(HEADERS[family], kind.to_bytes(4, "little"))


def _ends(address: Address, places: dict[int, int]) -> bpf.Field:
    return bpf.Field(places[family_of(address)] - 4, to_bytes(address)[-4:])
