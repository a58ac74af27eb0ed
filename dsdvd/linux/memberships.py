"""The multicast groups that this host's programs have joined."""

import fcntl
import socket
import struct
import sys
from contextlib import suppress
from pathlib import Path

from dsdvd.protocol.addresses import Address, from_bytes

_GET_HARDWARE_ADDRESS, _ETHERNET = 0x8927, 1


def joined(family: int) -> set[tuple[int, Address]]:
    """Each interface's index, with a group. The kernel announces a change only since Linux 6.13."""
    found, index = set(), 0
    with suppress(FileNotFoundError):
        text = Path("/proc/self/net", "igmp" if family == 4 else "igmp6").read_text("latin-1")
        for line in text.split("\n")[family == 4 : -1]:
            words = line.split()
            if family == 6:
                found.add((int(words[0]), from_bytes(bytes.fromhex(words[-4]))))
            elif line.startswith("\t"):
                found.add((index, from_bytes(int(words[0], 16).to_bytes(4, sys.byteorder))))
            else:
                index = int(words[0])
    return found


def is_ethernet(interface: str) -> bool:
    """Whether its packets come in frames, as a radio's do, and so can be for a group's MAC."""
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as handle:
        question = struct.pack("16s24x", interface.encode())
        answer = fcntl.ioctl(handle, _GET_HARDWARE_ADDRESS, question)
        return bool(struct.unpack_from("16xH", answer)[0] == _ETHERNET)
    return False
