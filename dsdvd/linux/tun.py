"""The device that catches packets with no route, and the sockets that send them on."""

import fcntl
import os
import socket
import struct
from contextlib import ExitStack, suppress
from pathlib import Path

from dsdvd.linux.frames import FrameSender
from dsdvd.linux.sockets import FAMILIES, enlarge_buffers, host_text, packet_info
from dsdvd.protocol.addresses import Address, family_of

_SET_INTERFACE = 0x400454CA
_TUN_WITHOUT_HEADER = 0x1001


class Tun:
    """Not persistent: with a dead daemon its routes must go, or they would cut off the link."""

    def __init__(self) -> None:
        with ExitStack() as stack:
            self.fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            stack.callback(os.close, self.fd)
            request = struct.pack("16sH22x", b"dsdv%d", _TUN_WITHOUT_HEADER)
            self.name = fcntl.ioctl(self.fd, _SET_INTERFACE, request)[:16].rstrip(b"\0").decode()
            self.index = socket.if_nametoindex(self.name)
            # A packet of this host's own, written back into the device, would not be delivered.
            self._raw = {4: stack.enter_context(_open_raw(4))}
            with suppress(OSError):  # A kernel without IPv6 will not hand us any.
                self._raw[6] = stack.enter_context(_open_raw(6))
            self.frames = FrameSender()
            stack.enter_context(self.frames.socket)
            self.close = stack.pop_all().close
        with suppress(OSError):  # With no link-local address the device sends nothing of its own.
            Path(f"/proc/sys/net/ipv6/conf/{self.name}/addr_gen_mode").write_text("1")

    def read(self) -> bytes | None:
        """Raises OSError once the device has been deleted."""
        try:
            return os.read(self.fd, 0xFFFF)
        except BlockingIOError:
            return None

    def send(self, packet: bytes, to: Address, interface: int = 0) -> None:
        """As this host's own. Naming the interface keeps it from coming back here."""
        family = family_of(to)
        self._raw[family].sendmsg([packet], packet_info(family, interface), 0, (host_text(to), 0))


def _open_raw(family: int) -> socket.socket:
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    sock = socket.socket(FAMILIES[family], kind, socket.IPPROTO_RAW)
    enlarge_buffers(sock)
    return sock
