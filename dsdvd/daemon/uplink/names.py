"""The targets' addresses, and whether the name server that gave them can be believed."""

import asyncio
import socket
import time
from collections.abc import Collection
from contextlib import suppress
from functools import partial

from dsdvd.daemon.tasks import in_thread
from dsdvd.linux.sockets import host_address
from dsdvd.protocol.addresses import Address

_LOOKUP_LASTS = 600.0
_PATIENCE = 2.0
# Not under .invalid, for which the host's own resolver may answer.
_NO_SUCH_NAME = "no-such-host.example.net."


class Names:
    def __init__(self, tasks: asyncio.TaskGroup) -> None:
        self._tasks = tasks
        self._found: dict[str, list[Address]] = {}  # The last that each name had.
        self._lookups: dict[str, tuple[asyncio.Task[None], float]] = {}

    def addresses(self, host: str) -> list[Address]:
        invented = self._found.get(_NO_SUCH_NAME, ())
        return [address for address in self._found.get(host, ()) if address not in invented]

    def is_hijacked(self, host: str) -> bool:
        """Whether it has the address that a name which does not exist has too."""
        return self.addresses(host) != self._found.get(host, [])

    async def refresh(self, hosts: Collection[str], *, doubted: bool) -> None:
        """Waits, briefly, only for names that have no address yet."""
        names = []
        for host in hosts:
            try:
                self._found[host] = [host_address(host)]
            except OSError:
                names.append(host)
        now, unknown = time.monotonic(), [name for name in names if not self.addresses(name)]
        for name in [*names, _NO_SUCH_NAME] if names else ():
            lookup, began = self._lookups.get(name, (None, 0.0))
            due = doubted or unknown or now > began + _LOOKUP_LASTS
            if lookup is None or (lookup.done() and due):
                self._lookups[name] = self._tasks.create_task(self._look_up(name)), now
        if unknown:
            await asyncio.wait([self._lookups[name][0] for name in unknown], timeout=_PATIENCE)

    async def _look_up(self, name: str) -> None:
        found = []
        with suppress(OSError, UnicodeError):
            rows = await in_thread(partial(socket.getaddrinfo, name, None, type=socket.SOCK_STREAM))
            found = [host_address(str(row[4][0])) for row in rows]
        if found or name == _NO_SUCH_NAME:
            self._found[name] = found
