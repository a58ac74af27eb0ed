"""One TLS connection between members, which carries maps in MessagePack, each after its length."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal, TypeAlias, TypeVar

import msgpack

from dsdvd.members.identity import Member, member_in
from dsdvd.members.signed import MAX_SIZE

Body: TypeAlias = dict[str, Any]
Reason: TypeAlias = Literal[
    "unreachable",
    "closed",
    "stranger",
    "expelled",
    "refused",
    "wrong-address",
    "unknown-request",
    "bad-message",
]

MAX_MESSAGE = MAX_SIZE + 4096
_MAX_HANDSHAKE = 16 * 1024  # All that is read from a peer who has proved nothing.
_CHUNK = 16 * 1024
_T = TypeVar("_T")


class RequestError(Exception):
    def __init__(self, reason: Reason, text: str) -> None:
        super().__init__(text)
        self.reason = reason


def decode(data: bytes) -> Body:
    """Raises RequestError."""
    with suppress(ValueError, msgpack.UnpackException):
        message = msgpack.unpackb(data, max_array_len=4096, max_map_len=4096)
        if isinstance(message, dict):
            return message
    raise RequestError("bad-message", "its message cannot be read")


class Channel:
    """Raises OSError, which includes ssl's errors. `on_sent` is told the size of each write."""

    def __init__(
        self, sock: socket.socket, context: ssl.SSLContext, on_sent: Callable[[int], None]
    ) -> None:
        self._socket, self._on_sent = sock, on_sent
        self._in, self._out = ssl.MemoryBIO(), ssl.MemoryBIO()
        server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._in, self._out, server_side=server)
        self._allowance = _MAX_HANDSHAKE

    async def shake_hands(self) -> Member:
        """A client's last flight waits for its request, so that they share a packet."""
        try:
            await self._pump(self._tls.do_handshake)
        except ssl.SSLError:
            with suppress(OSError):
                await self._flush()  # The alert says why.
            raise
        self._allowance += 4 * MAX_MESSAGE
        try:
            return member_in(self._tls.getpeercert() or {})
        except ValueError as error:
            raise RequestError("stranger", str(error)) from None

    async def send(self, message: Body) -> None:
        data = msgpack.packb(message)
        self._tls.write(len(data).to_bytes(4) + data)
        await self._flush()

    async def receive(self) -> Body:
        if (size := int.from_bytes(await self._read(4))) > MAX_MESSAGE:
            raise RequestError("bad-message", "its message is too large")
        return decode(await self._read(size))

    async def _read(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (part := await self._pump(partial(self._tls.read, size - len(data)))):
                raise ConnectionResetError
            data += part
        return bytes(data)

    async def _pump(self, step: Callable[[], _T]) -> _T:
        while True:
            with suppress(ssl.SSLWantReadError):
                return step()
            await self._flush()
            await asyncio.sleep(0)  # Or a quick sender would keep the loop to itself.
            data = await asyncio.get_running_loop().sock_recv(self._socket, _CHUNK)
            self._allowance -= len(data)
            if not data or self._allowance < 0:
                raise ConnectionResetError
            self._in.write(data)

    async def _flush(self) -> None:
        if data := self._out.read():
            self._on_sent(len(data))
            await asyncio.get_running_loop().sock_sendall(self._socket, data)
