"""Tells a captive portal from a transparent proxy. Both accept connections to any address.

A proxy that works has nothing to relay from an address where no host is, so the target must say
something that such an address does not.
"""

import asyncio
import re
import ssl
from contextlib import closing, suppress
from typing import NamedTuple

from dsdvd.daemon.pings import NOBODY, connection
from dsdvd.linux.sockets import host_text
from dsdvd.protocol.addresses import Address, family_of

HTTP, HTTPS = 80, 443
_DECOY_TIME = 3.0  # Whatever answers for nobody is close by.
_NO_CHECK_TIME = 0x200000  # OpenSSL's flag. A Pi has no clock, and may be days behind.
_LOGIN_REQUIRED = 511
_NOT_RELAYED = (502, 503, 504, _LOGIN_REQUIRED)


class _Page(NamedTuple):
    status: int
    server: bytes
    moved_to: bytes  # The host alone, as a portal puts the address that was asked for in the rest.


async def is_genuine(interface: str, address: Address, host: str, port: int) -> bool:
    """Whether what answers on a web port is the target itself."""
    family = family_of(address)
    if port == HTTP:
        page = await _fetch(interface, address, host)
        if page is None or page.status in _NOT_RELAYED:
            return False
        return page != await _fetch_from_nobody(interface, family)
    if await _shakes_hands(interface, address, host, verify=True):
        return True
    # The owner's own server may have a certificate that no authority has signed.
    with suppress(TimeoutError):
        async with asyncio.timeout(_DECOY_TIME):
            if await _shakes_hands(interface, NOBODY[family], "nobody.invalid", verify=False):
                return False
    return await _shakes_hands(interface, address, host, verify=False)


async def is_suspected(interface: str, family: int) -> bool:
    """With no target to compare, a web filter's page cannot be told from a portal's."""
    page = await _fetch_from_nobody(interface, family)
    return page is not None and (page.status < 400 or page.status == _LOGIN_REQUIRED)


async def _fetch_from_nobody(interface: str, family: int) -> _Page | None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_DECOY_TIME):
            return await _fetch(interface, NOBODY[family], host_text(NOBODY[family]))
    return None


async def _fetch(interface: str, address: Address, host: str) -> _Page | None:
    name = f"[{host}]" if ":" in host else host
    head = b""
    with suppress(OSError, EOFError, asyncio.LimitOverrunError):
        async with connection(interface, address, HTTP) as sock:
            reader, writer = await asyncio.open_connection(sock=sock.dup())
            with closing(writer):
                request = f"HEAD / HTTP/1.1\r\nHost: {name}\r\nConnection: close\r\n\r\n"
                writer.write(request.encode())
                head = await reader.readuntil(b"\r\n\r\n")

    def find(pattern: bytes) -> bytes:
        found = re.search(pattern, head, re.IGNORECASE)
        return found[1] if found else b""

    if not (status := find(rb"^HTTP/\S+ (\d{3})")):
        return None
    return _Page(int(status), find(rb"\nserver:(.*)"), find(rb"\nlocation: *\w+://([^/?\r]*)"))


async def _shakes_hands(interface: str, address: Address, host: str, *, verify: bool) -> bool:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if not verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    elif folder := ssl.get_default_verify_paths().capath:
        context.load_verify_locations(capath=folder)  # The bundle would be parsed whole.
        context.verify_flags |= _NO_CHECK_TIME
    with suppress(OSError):
        async with connection(interface, address, HTTPS) as sock:
            transport, _ = await asyncio.get_running_loop().create_connection(
                asyncio.Protocol, sock=sock.dup(), ssl=context, server_hostname=host.rstrip(".")
            )
            transport.abort()
            return True
    return False
