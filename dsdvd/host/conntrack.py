"""Forgetting connections that began without NAT and now need it.

A rule can mark one but not remove it, so it also logs to a netlink group, which wakes us. The two
messages are packed here because pyroute2 would double the size of a process that mostly sleeps.
"""

import os
import socket
import struct

NETLINK_NETFILTER = 12
LOG_GROUP = 26269
STALE_MARK = 0x64736476

_DELETE, _MARK, _MARK_MASK = 0x0102, 8, 21
_CONFIGURE_LOG, _COMMAND, _BIND = 0x0401, 1, b"\x01"
_REQUEST_AND_ACK = 5


def subscribe() -> socket.socket:
    """It becomes readable when there is something to forget."""
    link = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER)
    try:
        _request(link, _CONFIGURE_LOG, LOG_GROUP, {_COMMAND: _BIND})
    except OSError:
        link.close()
        raise
    return link


def forget_stale() -> None:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER) as link:
        _request(link, _DELETE, 0, {_MARK: STALE_MARK.to_bytes(4), _MARK_MASK: b"\xff" * 4})


def _request(link: socket.socket, kind: int, resource: int, values: dict[int, bytes]) -> None:
    body = struct.pack("!xxH", resource)
    body += b"".join(struct.pack("HH4s", 4 + len(one), key, one) for key, one in values.items())
    link.send(struct.pack("IHH8x", 16 + len(body), kind, _REQUEST_AND_ACK) + body)
    while True:  # A logged packet may come before the answer.
        answer, code = struct.unpack_from("4xH10xi", link.recv(0xFFFF))
        if answer == 2:
            break
    if code:
        raise OSError(-code, os.strerror(-code))
