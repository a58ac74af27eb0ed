"""The TCP sockets of the members' service, and the bounds on who may hold one."""

import asyncio
import socket
import time
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from dsdvd.linux.sockets import FAMILIES, host_address, host_text
from dsdvd.members.layout import LINK_PORT, OUTSIDE_MARK, PORT
from dsdvd.protocol.addresses import Address, family_of
from dsdvd.protocol.pacing import Bucket

MAX_CLIENTS, MAX_PER_ADDRESS = 32, 4
HANDSHAKES_A_SECOND = 20
_SECOND_SYN = 0.25


class Place(NamedTuple):
    family: int
    link: str | None = None  # The interface, for one hop.
    ifindex: int | None = None  # An interface that is made anew needs a new socket.


def _socket(family: int, link: str | None) -> socket.socket:
    sock = socket.socket(FAMILIES[family], socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, OUTSIDE_MARK)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if link:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, link.encode())
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
    except OSError:
        sock.close()
        raise
    return sock


async def connect(address: Address, link: str | None, source: Address) -> socket.socket:
    """TCP repeats a lost SYN only after 1 s, and a user's packets may be waiting for this. So a
    second attempt starts sooner, and the first to end counts.
    """
    attempts = [asyncio.create_task(_connect(address, link, source))]
    try:
        if not (await asyncio.wait(attempts, timeout=None if link else _SECOND_SYN))[0]:
            attempts.append(asyncio.create_task(_connect(address, link, source)))
            await asyncio.wait(attempts, return_when=asyncio.FIRST_COMPLETED)
        attempts.remove(first := next(one for one in attempts if one.done()))
        return first.result()
    finally:
        for spare in attempts:
            if not spare.cancel() and not spare.exception():
                spare.result().close()


async def _connect(address: Address, link: str | None, source: Address) -> socket.socket:
    sock = _socket(family_of(address), link)
    try:
        if source:
            sock.bind((host_text(source), 0))
        target = (host_text(address), LINK_PORT if link else PORT)
        await asyncio.get_running_loop().sock_connect(sock, target)
    except BaseException:
        sock.close()
        raise
    return sock


class Listeners:
    """`serve` gets a connection, its far address, and its interface if it came over one hop."""

    def __init__(
        self,
        serve: Callable[[socket.socket, Address, str | None], Awaitable[None]],
        is_ours: Callable[[Address], bool],
    ) -> None:
        self._serve, self._is_ours = serve, is_ours
        self._sockets: dict[Place, socket.socket] = {}
        self._clients: dict[asyncio.Future[None], Address] = {}  # The oldest first.
        self._handshakes = Bucket(HANDSHAKES_A_SECOND, 2 * MAX_CLIENTS)

    def configure(self, places: Collection[Place]) -> None:
        """Raises OSError."""
        loop = asyncio.get_running_loop()
        for place in self._sockets.keys() - set(places):
            loop.remove_reader(self._sockets[place])
            self._sockets.pop(place).close()
        for place in set(places) - self._sockets.keys():
            sock = self._sockets[place] = _socket(place.family, place.link)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if place.family == 6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            sock.bind(("", LINK_PORT if place.link else PORT))
            sock.listen(MAX_CLIENTS)
            loop.add_reader(sock, self._accept, sock, place.link)

    def close(self) -> None:
        self.configure(())
        for client in self._clients:
            client.cancel()

    def _accept(self, listener: socket.socket, link: str | None) -> None:
        with suppress(OSError):
            sock, (host, *_) = listener.accept()
            welcome = link or self._is_ours(host_address(sock.getsockname()[0]))
            if not (welcome and self._handshakes.take(time.monotonic())):
                sock.close()
                return
            sock.setblocking(False)
            address = host_address(host)
            self._make_room(address)
            client = asyncio.ensure_future(self._serve(sock, address, link))
            self._clients[client] = address
            client.add_done_callback(lambda _: self._clients.pop(client, None))
            client.add_done_callback(lambda _: sock.close())

    def _make_room(self, address: Address) -> None:
        """The oldest gives way, so that connections which say nothing shut nobody out."""
        same = [client for client, other in self._clients.items() if other == address]
        for clients, most in ((same, MAX_PER_ADDRESS), (list(self._clients), MAX_CLIENTS)):
            if len(clients) >= most:
                clients[0].cancel()
                del self._clients[clients[0]]
                return
