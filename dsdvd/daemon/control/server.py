"""Serving a bounded number of stream clients, none of which can disturb routing."""

import asyncio
import socket
from abc import ABC, abstractmethod

from dsdvd.daemon.logs import log


class BoundedServer(ABC):
    """Has no timer of its own, so it costs nothing while nobody is connected."""

    max_clients: int
    max_request: int
    busy_reply: bytes
    request_time = 5.0
    stall_time = 10.0

    def __init__(self) -> None:
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.Task[None]] = set()

    @abstractmethod
    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Answer one client. Its connection is closed afterwards."""

    async def _listen(self, listener: socket.socket) -> None:
        self._server = await asyncio.start_server(
            self._admit, sock=listener, limit=self.max_request
        )

    def close(self) -> None:
        if self._server:
            self._server.close()
        for client in self._clients:
            client.cancel()

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= self.max_clients:
            log.warning("client_refused", server=type(self).__name__, limit=self.max_clients)
            writer.write(self.busy_reply)
            writer.transport.abort()
            return
        # With no buffer allowed, drain() means that the kernel has it all and abort() loses none.
        writer.transport.set_write_buffer_limits(0)
        client = asyncio.create_task(self._serve(reader, writer))
        self._clients.add(client)
        client.add_done_callback(self._clients.discard)
        client.add_done_callback(lambda _: writer.transport.abort())

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            await self._converse(reader, writer)
        except OSError:
            pass  # It left, or timed out.
        except Exception as error:
            log.error("client_failed", server=type(self).__name__, error=repr(error))

    async def _send(self, writer: asyncio.StreamWriter, data: bytes) -> None:
        writer.write(data)
        async with asyncio.timeout(self.stall_time):
            await writer.drain()
