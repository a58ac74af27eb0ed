"""Classic socket filters, so that what does not concern the daemon never wakes it."""

import ctypes
import errno
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

# Filters read big-endian numbers. These offsets reach outside the socket's own data.
ETHERTYPE = -0x1000
PACKET_TYPE = -0x1000 + 4
LINK_HEADER = -0x200000

_SO_ATTACH_FILTER = 26
_LOAD = {4: 0x20, 2: 0x28, 1: 0x30}
_JUMP_IF_EQUAL = 0x15
_RETURN = 0x06


class Field(NamedTuple):
    """Matches if these 1, 2 or 4 bytes are at this offset."""

    offset: int
    value: bytes


Rule: TypeAlias = Sequence[Field]


def attach_what_fits(sock: socket.socket, *choices: Sequence[Rule]) -> None:
    """Keeps what the first of these matches that `net.core.optmem_max` has room for.

    That is 10 KiB on older 32-bit kernels, and must hold the old filter too. If none fits, the old
    one stays.
    """
    for rules in choices:
        try:
            return attach(sock, rules, keep=True)
        except OSError as error:
            if error.errno != errno.ENOMEM:
                raise
    return None


def attach(
    sock: socket.socket, rules: Sequence[Rule], *, keep: bool, unless: Sequence[Rule] = ()
) -> None:
    """Keeps, or else drops, exactly the packets that match every field of some rule, and of none
    in `unless`.
    """
    matched, unmatched = (0xFFFF_FFFF, 0) if keep else (0, 0xFFFF_FFFF)
    program = []
    for number, rule in enumerate((*unless, *rules)):
        for position, (offset, value) in enumerate(rule):
            to_next_rule = 2 * (len(rule) - position) - 1
            program.append((_LOAD[len(value)], 0, 0, offset & 0xFFFF_FFFF))
            program.append((_JUMP_IF_EQUAL, 0, to_next_rule, int.from_bytes(value)))
        program.append((_RETURN, 0, 0, unmatched if number < len(unless) else matched))
    program.append((_RETURN, 0, 0, unmatched))
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    pointer = struct.pack("HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)
