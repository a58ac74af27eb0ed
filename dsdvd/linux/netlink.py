"""A netlink socket for pyroute2's messages, sent in batches and read without waiting.

pyroute2's own sockets take four times as long a route. The kernel handles a request inside the
call that sends it, so nothing here ever waits.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeAlias

from pyroute2 import netlink
from pyroute2.netlink.marshal import Marshal
from pyroute2.netlink.rtnl.marshal import MarshalRtnl

from dsdvd.linux import bpf
from dsdvd.linux.sockets import enlarge_buffers

Message: TypeAlias = Any  # One of pyroute2's, which has no type annotations.

_BUFFER_SIZE = 1 << 16
_MAX_READS = 8192  # More than the socket holds.
_LENGTH, _ERROR = struct.Struct("I"), struct.Struct("16xi")


class _Done(netlink.nlmsg):  # type: ignore[misc]
    fields = (("error", "i"),)


def request(message: Message, kind: int, flags: int = 0, **fields: object) -> Message:
    message.update(fields)
    message["header"].update(type=kind, flags=flags | netlink.NLM_F_REQUEST)
    return message


def field(layout: type[Message], name: str, value: int) -> bpf.Field:
    """For a socket filter: a field of the message's header, or failing that of its body."""
    offset, form = _place(layout, name)
    return bpf.Field(offset, struct.pack(form, value))


def peek(layout: type[Message], name: str, data: bytes) -> int:
    """One such field, in a hundredth of the time that decoding the message takes."""
    offset, form = _place(layout, name)
    return int(struct.unpack_from(form, data, offset)[0])


def _place(layout: type[Message], name: str) -> tuple[int, str]:
    offset = 0
    for other, form in (*layout.header, *layout.fields):
        if other == name:
            return offset, form
        offset += struct.calcsize(form)
    raise KeyError(name)


def _split(data: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(data):
        end = start + _LENGTH.unpack_from(data, start)[0]
        yield data[start:end]
        start = end + -end % 4


class Netlink:
    """Either for requests, or, given `groups`, for events."""

    def __init__(
        self,
        groups: Iterable[int] = (),
        *,
        protocol: int = socket.NETLINK_ROUTE,
        marshal: Marshal | None = None,
    ) -> None:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self.socket = socket.socket(socket.AF_NETLINK, kind, protocol)
        self.socket.bind((0, 0))
        self.port: int = self.socket.getsockname()[0]
        self._marshal = marshal or MarshalRtnl()
        enlarge_buffers(self.socket)
        for group in groups:
            self.socket.setsockopt(netlink.SOL_NETLINK, netlink.NETLINK_ADD_MEMBERSHIP, group)

    def close(self) -> None:
        self.socket.close()

    def write(self, requests: Sequence[Message]) -> dict[int, int]:
        """Returns the errno of each request that failed, by position."""
        if not requests:
            return {}
        try:
            self._send(requests)
        except OSError as error:
            return dict.fromkeys(range(len(requests)), error.errno or errno.EIO)
        return {reply["header"]["sequence_number"]: -reply["error"] for reply in self.read()[0]}

    def get(self, question: Message) -> Message | None:
        self._send([question])
        return next((reply for reply in self.read()[0] if "error" not in reply), None)

    def dump(self, question: Message, kind: int) -> list[Message]:
        """The answers of this kind are decoded as the question's class."""
        marshal = Marshal()
        marshal.msg_map.update({kind: type(question), netlink.NLMSG_DONE: _Done})
        self._send([question])
        messages: list[Message] = []
        while True:
            for message in marshal.parse(self.socket.recv(_BUFFER_SIZE)):
                if "error" not in message:
                    messages.append(message)
                elif code := -message["error"]:
                    raise OSError(code, os.strerror(code))
                else:
                    return messages

    def snapshot(self, question: Message) -> Iterator[bytes]:
        """A dump, taken at once and left undecoded, so that it can be read a little at a time."""
        self._send([question])
        *parts, tail = self._receive(None)[0]
        *messages, done = _split(tail)
        if code := -_ERROR.unpack_from(done)[0]:
            raise OSError(code, os.strerror(code))
        return chain(chain.from_iterable(map(_split, parts)), messages)

    def read(self, most: int = _MAX_READS) -> tuple[list[Message], bool]:
        """What is waiting, and whether the kernel had to drop some."""
        parts, overflowed = self._receive(most)
        return [message for part in parts for message in self._marshal.parse(part)], overflowed

    def read_undecoded(self, most: int) -> tuple[list[bytes], bool]:
        parts, overflowed = self._receive(most)
        return [message for part in parts for message in _split(part)], overflowed

    def _receive(self, most: int | None) -> tuple[list[bytes], bool]:
        parts: list[bytes] = []
        overflowed = False
        while len(parts) != most:
            try:
                parts.append(self.socket.recv(_BUFFER_SIZE))
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                overflowed = True
        return parts, overflowed

    def _send(self, requests: Sequence[Message]) -> None:
        for position, message in enumerate(requests):
            message["header"]["sequence_number"] = position
            message.encode()
        self.socket.send(b"".join(message.data for message in requests))
