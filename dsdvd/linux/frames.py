"""Notices frames that the IP stack would forward or discard without a word to the daemon."""

import socket
from collections.abc import Iterable
from typing import NamedTuple

from dsdvd.linux import bpf
from dsdvd.protocol.addresses import Address, family_of, to_bytes

_ETHERTYPES = {4: 0x0800, 6: 0x86DD}
_MAX_SENDERS = 64


class Frame(NamedTuple):
    mac: bytes
    from_our_address: bool


class FrameTap:
    """Passes frames from chosen senders, and protocol datagrams that claim our own address.

    It stays open and only its filter changes: closing a packet socket blocks for milliseconds.
    """

    def __init__(self, interface: str, address: Address, port: int) -> None:
        # IPv6 needs no such rule, as the kernel detects duplicates on a link itself.
        self._impostor = [
            bpf.Field(12, to_bytes(address)),
            bpf.Field(9, bytes([socket.IPPROTO_UDP])),
            bpf.Field(22, port.to_bytes(2)),
        ] * (family_of(address) == 4)
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, 0)
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
            self.watch(())
            self.socket.bind((interface, _ETHERTYPES[family_of(address)]))
        except OSError:
            self.socket.close()
            raise

    def watch(self, macs: Iterable[bytes]) -> None:
        rules = [
            [bpf.Field(bpf.LINK_HEADER + 6, mac[:2]), bpf.Field(bpf.LINK_HEADER + 8, mac[2:])]
            for mac in macs
        ][:_MAX_SENDERS]
        bpf.attach(self.socket, [*rules, self._impostor] if self._impostor else rules, keep=True)

    def read(self) -> set[Frame]:
        frames = set()
        for _ in range(64):
            try:
                header, sender = self.socket.recvfrom(24)
            except OSError:
                break
            claimed = bool(self._impostor) and all(
                header.startswith(value, offset) for offset, value in self._impostor
            )
            frames.add(Frame(sender[4], claimed))
        return frames
