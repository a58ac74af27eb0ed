"""Finds an uplink that leads back into the mesh, as a cable from another node's clients' port does.

A datagram for this node's own mesh address goes out by the uplink. An ordinary router loses it. If
it comes in from the mesh under a node's address, that node has us for a client. If it comes back
unchanged, the router may merely have a route to the mesh, and a datagram for the Internet decides.
"""

import asyncio
import os
import socket
import time
from contextlib import suppress

from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.pings import NOBODY, open_socket
from dsdvd.daemon.policy.uplink import Cause, Flaw, Path
from dsdvd.daemon.tasks import wait
from dsdvd.daemon.views import DaemonEvent, RouteChanged
from dsdvd.linux import bpf
from dsdvd.linux.packets import endpoints
from dsdvd.linux.sockets import host_text
from dsdvd.protocol.addresses import Address, family_of, format_address
from dsdvd.protocol.events import UNREACHABLE
from dsdvd.protocol.pacing import Bucket, back_off

_TRIES, _TRY_GAP = 3, 0.3
_FIRST_ROUNDS = 2  # Back to back, while a new lease waits to be offered.
_LONGEST_REST, _WARY_REST = 60.0, 5.0
_LOOP_LASTS = 300.0  # Unless it is seen again. Some show only while the uplink is on offer.
_DISCARD_PORT = 9
_ETHERTYPE, _HEADERS = {4: 0x0800, 6: 0x86DD}, {4: 28, 6: 48}


class LoopCheck:
    def __init__(self, daemon: Daemon, family: int) -> None:
        self._daemon, self._family = daemon, family
        self._news = asyncio.Event()  # Of a route that may have closed the circle.
        self._wary = False  # The router can reach the mesh, so a loop may close unannounced.
        self._pace = Bucket(rate=0.2, burst=10)

    async def run(self) -> None:
        """Until cancelled."""
        daemon, family = self._daemon, self._family
        while True:
            path = self._path()
            if path is None or daemon.trials[family].loop:
                daemon.set_trial(family, loop=None, pending=True)
            async with asyncio.TaskGroup() as tasks:
                trying = tasks.create_task(self._keep_trying(path)) if path else None
                while self._path() == path:
                    await daemon.next_change()
                if trying:
                    trying.cancel()

    def _path(self) -> Path | None:
        plan = self._daemon.plans.get(self._family)
        return plan.uplink.path if plan else None

    def _notice(self, event: DaemonEvent) -> None:
        if not isinstance(event, RouteChanged) or family_of(event.prefix) != self._family:
            return
        if event.old in (None, UNREACHABLE) and event.new not in (None, UNREACHABLE):
            self._news.set()

    async def _keep_trying(self, path: Path) -> None:
        daemon, family = self._daemon, self._family
        unsubscribe = daemon.subscribe(self._notice)
        rounds, attempts, seen_at = 0, 0, 0.0
        try:
            while True:
                await asyncio.sleep(max(0.0, self._pace.ready_at() - time.monotonic()))
                self._pace.take(time.monotonic())
                self._news.clear()
                rounds, attempts = rounds + 1, attempts + 1
                if reason := await self._try(path):
                    seen_at = time.monotonic()
                    daemon.set_trial(family, loop=Flaw(Cause.LOOP, reason))
                elif daemon.trials[family].loop and time.monotonic() > seen_at + _LOOP_LASTS:
                    daemon.set_trial(family, loop=None)
                    attempts = 0
                if rounds >= _FIRST_ROUNDS:
                    daemon.set_trial(family, pending=False)
                    wary = self._wary and not daemon.trials[family].loop
                    longest = _WARY_REST if wary else _LONGEST_REST
                    rest = back_off(1.0, max(0, attempts - _FIRST_ROUNDS), longest)
                    if await wait(self._news, rest):
                        attempts = 0
        finally:
            unsubscribe()

    async def _try(self, path: Path) -> str | None:
        daemon, name = self._daemon, path.interface
        self._wary = False
        if not (addresses := daemon.plans[self._family].addresses):
            return None
        if name not in daemon.config.interfaces:
            if not (source := await self._returns(name, min(addresses))):
                return None
            if daemon.kernel_view(source).state == "installed":
                return f"{name} leads back into the mesh, as a client of {format_address(source)}"
        self._wary = True
        if not await self._returns(name, NOBODY[self._family]):
            return None
        return f"{name} leads back into the mesh, by its router {format_address(path.router)}"

    async def _returns(self, interface: str, target: Address) -> Address | None:
        """The source address with which a datagram comes in again from the mesh, if it does."""
        family, token = self._family, os.urandom(4)
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with (
            suppress(OSError),
            open_socket(interface, family, socket.SOCK_DGRAM) as sender,
            # A tap, as the firewall or the kernel may drop such a packet.
            socket.socket(socket.AF_PACKET, kind, socket.htons(_ETHERTYPE[family])) as tap,
        ):
            bpf.attach(tap, [[bpf.Field(_HEADERS[family], token)]], keep=True)
            for _ in range(_TRIES):
                sender.sendto(token, (host_text(target), _DISCARD_PORT))
                with suppress(TimeoutError):
                    return await asyncio.wait_for(self._hear(tap, token), _TRY_GAP)
        return None

    async def _hear(self, tap: socket.socket, token: bytes) -> Address:
        size = _HEADERS[self._family] + len(token)
        while True:
            packet, (name, *_) = await asyncio.get_running_loop().sock_recvfrom(tap, size)
            ours = packet.endswith(token) and name in self._daemon.config.to_mesh
            if ours and (ends := endpoints(packet)):
                return ends[0]
            await asyncio.sleep(0)
