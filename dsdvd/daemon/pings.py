"""Pings and connections by one interface, so that another gateway cannot answer for it."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from dsdvd.linux.packets import echo_request, is_echo_reply
from dsdvd.linux.sockets import FAMILIES, host_text
from dsdvd.protocol.addresses import Address, family_of, parse_address

# Routed like the Internet, but reserved for examples (RFC 5737, 3849), so no host has them.
NOBODY = {4: parse_address("198.51.100.251"), 6: parse_address("2001:db8:d5d5::d5d5")}
_ICMP = {4: socket.IPPROTO_ICMP, 6: socket.IPPROTO_ICMPV6}


def open_socket(interface: str, family: int, kind: int, protocol: int = 0) -> socket.socket:
    sock = socket.socket(FAMILIES[family], kind | socket.SOCK_NONBLOCK, protocol)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
    except OSError:
        sock.close()
        raise
    return sock


async def pings(interface: str, address: Address, padding: int = 0) -> bool:
    """Waits for as long as it takes."""
    loop, family = asyncio.get_running_loop(), family_of(address)
    token = os.urandom(12 + padding)
    with suppress(OSError), open_socket(interface, family, socket.SOCK_RAW, _ICMP[family]) as sock:
        sock.connect((host_text(address), 0))
        sock.send(echo_request(family, token))
        while not is_echo_reply(family, await loop.sock_recv(sock, 128 + padding), token):
            await asyncio.sleep(0)
        return True
    return False


@asynccontextmanager
async def connection(interface: str, address: Address, port: int) -> AsyncIterator[socket.socket]:
    """Raises OSError."""
    with open_socket(interface, family_of(address), socket.SOCK_STREAM) as sock:
        await asyncio.get_running_loop().sock_connect(sock, (host_text(address), port))
        yield sock


async def connects(interface: str, address: Address, port: int) -> bool:
    with suppress(OSError):
        async with connection(interface, address, port):
            return True
    return False
