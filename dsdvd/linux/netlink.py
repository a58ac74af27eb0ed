"""Just enough rtnetlink for routes and neighbour events, which come in thousands.

pyroute2 takes tens of times longer per message, and has no way to send a batch from asyncio.
The kernel handles a request inside the call that sends it, so nothing here ever waits.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from dsdvd.linux.sockets import enlarge_buffers

REQUEST, REPLACE, EXCLUSIVE, CREATE, _DUMP = 0x1, 0x100, 0x200, 0x400, 0x300
HEADER = struct.Struct("=IHHII")
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
U32 = struct.Struct("=I")
# Each request of a batch may fail, and all the errors must fit a default receive buffer.
MAX_BATCH = 128

_ERROR, _DONE = 2, 3
_SOL_NETLINK, _ADD_MEMBERSHIP, _CAP_ACK = 270, 1, 10
_ATTRIBUTE = struct.Struct("=HH")
_BUFFER_SIZE = 1 << 16
# More than the socket holds: an event left unread could later be taken as newer than a dump.
_MAX_READS = 8192


class Request(NamedTuple):
    kind: int
    flags: int
    body: bytes


class Message(NamedTuple):
    kind: int
    sequence: int
    sender: int  # The port of the process that caused an event; 0 for the kernel itself.
    body: bytes


def attribute(kind: int, value: bytes) -> bytes:
    """`value` must be a multiple of four bytes long."""
    return _ATTRIBUTE.pack(4 + len(value), kind) + value


def attributes(body: bytes, offset: int) -> dict[int, bytes]:
    found = {}
    while offset + 4 <= len(body):
        length, kind = _ATTRIBUTE.unpack_from(body, offset)
        found[kind] = body[offset + 4 : offset + length]
        offset += max(4, length + 3 & ~3)
    return found


def _split(data: bytes) -> Iterator[Message]:
    offset = 0
    while offset < len(data):
        length, kind, _, sequence, sender = HEADER.unpack_from(data, offset)
        yield Message(kind, sequence, sender, data[offset + HEADER.size : offset + length])
        offset += max(HEADER.size, length + 3 & ~3)


def _error_code(body: bytes) -> int:
    return -int(struct.unpack_from("=i", body)[0])


class Netlink:
    """Either for requests, or, given `groups`, for events."""

    def __init__(self, groups: Iterable[int] = ()) -> None:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self.socket = socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)
        self.socket.bind((0, 0))
        self.port: int = self.socket.getsockname()[0]
        self.socket.setsockopt(_SOL_NETLINK, _CAP_ACK, 1)
        enlarge_buffers(self.socket)
        for group in groups:
            self.socket.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)

    def close(self) -> None:
        self.socket.close()

    def write(self, requests: Sequence[Request]) -> dict[int, int]:
        """Returns the errno of each request that failed, by position."""
        if not requests:
            return {}
        try:
            self._send(requests)
        except OSError as error:
            return dict.fromkeys(range(len(requests)), error.errno or errno.EIO)
        return {reply.sequence: _error_code(reply.body) for reply in self.read()[0]}

    def get(self, kind: int, body: bytes) -> bytes | None:
        self._send([Request(kind, 0, body)])
        return next((reply.body for reply in self.read()[0] if reply.kind != _ERROR), None)

    def dump(self, kind: int, body: bytes) -> list[bytes]:
        self._send([Request(kind, _DUMP, body)])
        bodies: list[bytes] = []
        while True:
            data, offset, size = self.socket.recv(_BUFFER_SIZE), 0, HEADER.size
            while offset < len(data):  # Without `_split`, which would triple the time.
                length, kind, _, _, _ = HEADER.unpack_from(data, offset)
                body = data[offset + size : offset + length]
                if kind in (_ERROR, _DONE):
                    if code := _error_code(body):
                        raise OSError(code, os.strerror(code))
                    return bodies
                bodies.append(body)
                offset += length + 3 & ~3

    def read(self) -> tuple[list[Message], bool]:
        """What is waiting, and whether the kernel had to drop some."""
        messages: list[Message] = []
        overflowed = False
        for _ in range(_MAX_READS):
            try:
                messages += _split(self.socket.recv(_BUFFER_SIZE))
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                overflowed = True
        return messages, overflowed

    def _send(self, requests: Sequence[Request]) -> None:
        self.socket.send(
            b"".join(
                HEADER.pack(HEADER.size + len(body), kind, flags | REQUEST, position, 0) + body
                for position, (kind, flags, body) in enumerate(requests)
            )
        )
