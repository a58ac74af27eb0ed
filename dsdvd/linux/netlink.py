"""A netlink socket for pyroute2's messages, sent in batches and read without waiting.

pyroute2's own sockets take four times as long a route. The kernel handles a request inside the
call that sends it, so nothing here ever waits.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from pyroute2 import netlink
from pyroute2.netlink.marshal import Marshal
from pyroute2.netlink.rtnl.marshal import MarshalRtnl

from dsdvd.linux import bpf
from dsdvd.linux.sockets import enlarge_buffers

Message: TypeAlias = Any  # One of pyroute2's, which has no type annotations.

_BUFFER_SIZE = 1 << 16
# More than the socket holds: an event left unread could later be taken as newer than a dump.
_MAX_READS = 8192


class _Done(netlink.nlmsg):  # type: ignore[misc]
    fields = (("error", "i"),)


def request(message: Message, kind: int, flags: int = 0, **fields: object) -> Message:
    message.update(fields)
    message["header"].update(type=kind, flags=flags | netlink.NLM_F_REQUEST)
    return message


def field(layout: type[Message], name: str, value: int) -> bpf.Field:
    """For a socket filter: a field of the message's header, or failing that of its body."""
    offset = 0
    for other, form in (*layout.header, *layout.fields):
        if other == name:
            return bpf.Field(offset, struct.pack(form, value))
        offset += struct.calcsize(form)
    raise KeyError(name)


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

    def read(self) -> tuple[list[Message], bool]:
        """What is waiting, and whether the kernel had to drop some."""
        messages: list[Message] = []
        overflowed = False
        for _ in range(_MAX_READS):
            try:
                messages += self._marshal.parse(self.socket.recv(_BUFFER_SIZE))
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                overflowed = True
        return messages, overflowed

    def _send(self, requests: Sequence[Message]) -> None:
        for position, message in enumerate(requests):
            message["header"]["sequence_number"] = position
            message.encode()
        self.socket.send(b"".join(message.data for message in requests))
