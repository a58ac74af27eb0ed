"""Declines a route that would send a tunnel's own packets into that tunnel.

The kernel says where its own tunnels lead. WireGuard, OpenVPN and the like keep that to themselves,
so pings tell instead. When a route has captured the tunnel, each comes back into it a little
larger, wrapped for the outer address, and none is answered.
"""

import asyncio
import socket
from collections.abc import Mapping
from contextlib import closing, suppress

from dsdvd.daemon.config.model import Config
from dsdvd.daemon.loop import Loop
from dsdvd.daemon.pings import pings
from dsdvd.daemon.policy.filter import is_default_like, within
from dsdvd.daemon.views import Capture, DaemonEvent, RouteChanged
from dsdvd.linux import bpf
from dsdvd.linux.interfaces import USERSPACE_TUNNELS, Interface
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.packets import endpoints
from dsdvd.linux.routes import Route
from dsdvd.linux.tunnels import outer_addresses
from dsdvd.protocol.addresses import Address, Prefix, contains, family_of, format_address
from dsdvd.protocol.events import NextHop

_PADDINGS = (300, 600, 900)
_GROWTH = range(48, 240)  # The ping's own headers, and the tunnel's.
_TO_WRAP, _TO_ANSWER = 0.1, 0.5
_MAX_READS = 200  # A captured tunnel can feed on its own packets without end.
_REST = 0.5
_TRIES = 3
_EVERY_PROTOCOL = 3


class TunnelCheck:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._tunnels: Mapping[str, list[Interface]] = {}
        self._ends: dict[tuple[str, Address], object] = {}  # With their circumstances when found.
        self._routes: dict[Prefix, NextHop] = {}  # Those by a tunnel, but for the mesh's own range.
        self._due = asyncio.Event()
        self._config = Config()
        self._host: object = None

    def capture_by(self, prefix: Prefix) -> Capture | None:
        hop = self._loop.fib.mesh.get(prefix)
        ends = (end for end in self._ends if hop and end[0] == hop.interface)
        return next((Capture(prefix, *end) for end in ends if contains(prefix, end[1])), None)

    def configure(self, config: Config, tunnels: Mapping[str, list[Interface]]) -> None:
        """`tunnels` are by mesh interface. A route or rule of the owner's may have freed one, or
        ceased to, and a reload gives every declined route another chance.
        """
        kernel, reloaded = self._loop.kernel, config is not self._config
        self._config, self._tunnels = config, tunnels
        for end, circumstances in list(self._ends.items()):
            if reloaded or circumstances != self._circumstances(*end):
                del self._ends[end]
                kernel.mark(kernel.refused)
                self._due.set()
        host = kernel.foreign, kernel.elsewhere, self._loop.rules.foreign, tunnels
        if host != self._host:
            self._host = host
            self._due.set()

    async def run(self) -> None:
        """Until cancelled."""
        loop = self._loop
        loop.kernel.barrier = self._barrier
        unsubscribe = loop.subscribe(self._notice)
        for prefix, hop in loop.fib.mesh.items():
            self._notice(RouteChanged(prefix, None, hop))
        try:
            while True:
                await self._due.wait()
                while loop.kernel.dirty:
                    await asyncio.sleep(0.01)
                self._due.clear()
                for name, ports in self._tunnels.items():
                    await self._examine(name, ports)
                await asyncio.sleep(_REST)
        finally:
            unsubscribe()

    def _notice(self, event: DaemonEvent) -> None:
        if not isinstance(event, RouteChanged):
            return
        prefix, hop = event.prefix, event.new
        self._routes.pop(prefix, None)
        family = self._loop.families.get(family_of(prefix))
        in_mesh = family is None or within(prefix, family.plan.filter.ranges)
        if hop and hop.interface in self._tunnels and not in_mesh:
            self._routes[prefix] = hop
            self._due.set()

    def _barrier(self, route: Route) -> str | None:
        capture = self.capture_by(route.prefix)
        if capture is None or route.slot != self._loop.kernel.slot:
            return None
        address = format_address(capture.address)
        return f"it holds {address}, the outer address of the tunnel {capture.interface}"

    def _circumstances(self, name: str, address: Address) -> object:
        kernel = self._loop.kernel
        others = [r for r in kernel.elsewhere if r.slot.protocol != kernel.slot.protocol]
        routes = [route for route in (*kernel.foreign, *others) if contains(route.prefix, address)]
        return (
            routes,
            self._loop.rules.foreign,
            [port.index for port in self._tunnels.get(name, ())],
        )

    async def _examine(self, name: str, ports: list[Interface]) -> None:
        loop = self._loop
        installed = loop.kernel.installed
        routes = {
            prefix: hop
            for prefix, hop in self._routes.items()
            if hop.interface == name and prefix in installed
            if not is_default_like(prefix) or installed[prefix].slot == loop.kernel.slot
        }
        if not routes:
            return
        with closing(Netlink()) as netlink:
            outer = {one for port in ports for one in outer_addresses(netlink, port.index)}
        index = loop.fib.indexes.get(name)
        ends = {one for one in outer if (way := loop.look_up(one)) and way.interface == index}
        if not ends and any(port.kind in USERSPACE_TUNNELS for port in ports):
            ends = await _wrapped_for(name, next(iter(routes.values())).address)
        for end in ends:
            if captors := [prefix for prefix in routes if contains(prefix, end)]:
                self._ends[name, end] = self._circumstances(name, end)
                loop.kernel.mark(captors)
        loop.turn()


async def _wrapped_for(interface: str, neighbor: Address) -> set[Address]:
    """Nothing, if the neighbour answers."""
    for _ in range(_TRIES):
        asked: list[asyncio.Task[bool]] = []
        seen: list[set[Address]] = []
        try:
            for padding in _PADDINGS:
                with suppress(OSError), _open_tap(interface) as tap:
                    asked.append(asyncio.create_task(pings(interface, neighbor, padding)))
                    await asyncio.wait(asked, timeout=_TO_WRAP)
                    seen.append(_destinations(tap, padding) - {neighbor})
                if any(task.done() and task.result() for task in asked):
                    return set()
            if len(seen) < len(_PADDINGS):
                return set()  # The interface has gone.
            await asyncio.wait(asked, timeout=_TO_ANSWER, return_when=asyncio.FIRST_COMPLETED)
            if any(task.done() and task.result() for task in asked):
                return set()
        finally:
            for task in asked:
                task.cancel()
        if ends := set.intersection(*seen):
            return ends
    return set()


def _open_tap(interface: str) -> socket.socket:
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        outgoing = bpf.Field(bpf.PACKET_TYPE, socket.PACKET_OUTGOING.to_bytes(4))
        bpf.attach(tap, [[outgoing]], keep=True)
        tap.bind((interface, _EVERY_PROTOCOL))
    except OSError:
        tap.close()
        raise
    return tap


def _destinations(tap: socket.socket, padding: int) -> set[Address]:
    found = set()
    with suppress(BlockingIOError):
        for _ in range(_MAX_READS):
            packet = tap.recv(padding + _GROWTH.stop)
            if len(packet) - padding in _GROWTH and (ends := endpoints(packet)):
                found.add(ends[1])
    return found
