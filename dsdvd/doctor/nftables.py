"""What nf_tables tells over netlink: which tables exist, and what its rules did to a packet."""

import errno
import os
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

_NETFILTER, _TRACE_GROUP = 12, 9
_GET_TABLES, _DUMP, _ERROR, _DONE = 0x0A01, 0x301, 2, 3
_FAMILIES = {1: "inet", 2: "ip", 3: "arp", 5: "netdev", 7: "bridge", 10: "ip6"}
_TABLE, _CHAIN, _VERDICT, _POLICY = 1, 2, 5, 16
_DROP = bytes(4)


class Step(NamedTuple):
    table: str  # With its family, as in "inet filter".
    chain: str
    drops: bool


def table_names() -> list[str]:
    """Needs no nft program. Raises PermissionError without root."""
    names: list[str] = []
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER) as link:
            link.send(struct.pack("=IHH12x", 20, _GET_TABLES, _DUMP))
            while True:
                for kind, body in _records(link.recv(0xFFFF), "=IH10x"):
                    if kind == _DONE:
                        return names
                    if kind == _ERROR:
                        code = -struct.unpack_from("=i", body)[0]
                        raise OSError(code, os.strerror(code))
                    names.append(_table(body))
    except OSError as error:
        if error.errno in (errno.EPROTONOSUPPORT, errno.EINVAL):  # The kernel has no nf_tables.
            return []
        raise


def open_trace() -> socket.socket:
    link = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER)
    link.bind((0, 1 << _TRACE_GROUP - 1))
    return link


def steps(datagram: bytes) -> Iterator[Step]:
    for _, body in _records(datagram, "=IH10x"):
        found = dict(_records(body[4:], "=HH"))
        verdict = dict(_records(found.get(_VERDICT, b""), "=HH")).get(1)
        yield Step(_table(body), _text(found[_CHAIN]), found.get(_POLICY, verdict) == _DROP)


def _table(body: bytes) -> str:
    return f"{_FAMILIES.get(body[0])} {_text(dict(_records(body[4:], '=HH'))[_TABLE])}"


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")


def _records(data: bytes, header: str) -> Iterator[tuple[int, bytes]]:
    """Messages and attributes alike start with a length and a type."""
    at, size = 0, struct.calcsize(header)
    while at + size <= len(data):
        length, kind = struct.unpack_from(header, data, at)
        yield kind & 0x3FFF, data[at + size : at + length]
        at += max(size, (length + 3) & ~3)
