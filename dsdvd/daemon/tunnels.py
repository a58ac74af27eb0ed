"""Declines a route that would send a tunnel's own packets into that tunnel.

It must never be installed: WireGuard can take such packets for a sign that its peer has moved, and
stay broken. The kernel says where its own tunnels lead. Others keep that to themselves, so we ping
through them, and see for which address a slightly larger packet leaves.
"""

import asyncio
import socket
from collections.abc import Mapping
from contextlib import closing, suppress

from dsdvd.daemon.logs import log
from dsdvd.daemon.loop import Loop
from dsdvd.daemon.pings import pings
from dsdvd.daemon.policy.filter import within
from dsdvd.daemon.tasks import wait
from dsdvd.daemon.views import Capture, DaemonEvent
from dsdvd.linux import bpf
from dsdvd.linux.interfaces import USERSPACE_TUNNELS, Interface
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.packets import endpoints
from dsdvd.linux.routes import MAIN_TABLE, Route
from dsdvd.linux.tunnels import outer_addresses
from dsdvd.protocol.addresses import (
    Address,
    Prefix,
    address_of,
    contains,
    family_of,
    format_address,
    format_prefix,
    is_martian,
    length_of,
    network_of,
    overlaps,
)
from dsdvd.protocol.events import NeighborChanged, NextHop

_PADDINGS = (300, 600, 900)
_GROWTH = range(48, 240)  # The ping's own headers, and the tunnel's.
_BLOCK = 16  # A cipher may round the size up to this.
_TO_WRAP = 0.1
_MAX_READS = 200
_TRIES = 3
_REFRESH = 60.0  # A peer may move.
_EVERY_PROTOCOL = 3


class TunnelCheck:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._tunnels: Mapping[str, list[Interface]] = {}
        self._outer: dict[NextHop, set[Address]] = {}  # Empty if it could not be found.
        self._unknown: set[NextHop] = set()
        self._watched: set[Prefix] = set()  # By a tunnel, in place of a route of the host's.
        self._declined: dict[Prefix, Capture] = {}
        self._due = asyncio.Event()
        self._host: object = None
        self._failed = False
        loop.kernel.barrier = self._barrier

    def captures(self) -> list[Capture]:
        return [
            one for prefix, one in self._declined.items() if prefix in self._loop.kernel.refused
        ]

    def configure(self, tunnels: Mapping[str, list[Interface]]) -> None:
        """By mesh interface. A route or rule of the owner's may have freed one, or ceased to."""
        loop, self._tunnels = self._loop, tunnels
        host = loop.kernel.foreign, loop.kernel.elsewhere, loop.rules.foreign, list(tunnels)
        if host != self._host:
            self._host = host
            loop.kernel.mark(self._watched)
            loop.kernel.mark_stale(
                p for p, hop in loop.fib.mesh.items() if hop.interface in tunnels
            )

    async def run(self) -> None:
        """Until cancelled."""
        loop, self._failed = self._loop, False
        unsubscribe = loop.subscribe(self._notice)
        try:
            while True:
                if not await wait(self._due, _REFRESH):
                    self._unknown.update(self._outer)
                self._due.clear()
                self._watched &= loop.fib.mesh.keys()
                while self._unknown and self._watched:
                    hop = next(iter(self._unknown))
                    self._outer[hop] = await self._find_outer(hop) or self._outer.get(hop, set())
                    self._unknown.discard(hop)
                loop.kernel.mark(self._watched)
                loop.turn()
        except Exception:
            self._failed = True  # Routes must not wait for a check that has failed.
            loop.kernel.mark(self._watched)
            loop.turn()
            raise
        finally:
            unsubscribe()

    def _notice(self, event: DaemonEvent) -> None:
        if isinstance(event, NeighborChanged) and event.neighbor.interface in self._tunnels:
            self._outer.pop(event.neighbor, None)
            (self._unknown.add if event.up else self._unknown.discard)(event.neighbor)
            self._due.set()

    def _barrier(self, route: Route) -> str | None:
        prefix, kernel = route.prefix, self._loop.kernel
        hop, known = self._loop.fib.mesh.get(prefix), self._declined.pop(prefix, None)
        if hop is None or hop.interface not in self._tunnels or not self._displaces(route):
            self._watched.discard(prefix)
            return None
        self._watched.add(prefix)
        if hop not in self._outer:
            self._unknown.add(hop)
            self._due.set()
            if not self._failed and kernel.installed.get(prefix) != route:
                return f"the outer address of the tunnel {hop.interface} is being looked for"
        ends = (a for peer, all_ in self._outer.items() if peer[0] == hop[0] for a in all_)
        if not (end := next((one for one in ends if self._takes(route, one)), None)):
            return None
        self._declined[prefix] = Capture(prefix, hop.interface, end)
        cause = f"it holds {format_address(end)}, the outer address of the tunnel {hop.interface}"
        if known != self._declined[prefix]:
            log.warning("route_declined", prefix=format_prefix(prefix), cause=cause)
        return cause

    def _displaces(self, route: Route) -> bool:
        kernel, family = self._loop.kernel, self._loop.families.get(family_of(route.prefix))
        if (
            route.slot != kernel.slot
            or not family
            or within(route.prefix, family.plan.filter.ranges)
        ):
            return False
        others = (one.prefix for one in kernel.foreign if one.interface != route.interface)
        return any(overlaps(route.prefix, one) and not is_martian(one) for one in others)

    def _takes(self, route: Route, end: Address) -> bool:
        """Unless a narrower route, or a rule of the owner's, keeps that address out of it."""
        if not contains(route.prefix, end):
            return False
        loop, table = self._loop, route.slot.table
        narrower = range(length_of(route.prefix) + 1, length_of(end) + 1)
        ours = (loop.kernel.installed.get(network_of(address_of(end), n)) for n in narrower)
        ways = [
            way
            for way in (*loop.kernel.foreign, *loop.kernel.elsewhere, *filter(None, ours))
            if contains(way.prefix, end) and way.interface != route.interface
        ]
        if any(way.slot.table == table and length_of(way.prefix) in narrower for way in ways):
            return False
        # A tunnel may mark its packets for such a rule, as wg-quick has WireGuard do.
        marked = [r for r in loop.rules.foreign if r.selector.mark and not r.selector.inverted]
        if any(rule.table != table and rule.finds(way) for rule in marked for way in ways):
            return False
        taken = loop.look_up(end)
        return taken is None or taken.slot.table in (MAIN_TABLE, table)

    async def _find_outer(self, hop: NextHop) -> set[Address]:
        ports, found = self._tunnels.get(hop.interface, ()), set[Address]()
        with closing(Netlink()) as netlink:
            for port in ports:
                found |= outer_addresses(netlink, port.index)
        for _ in range(_TRIES * any(port.kind in USERSPACE_TUNNELS for port in ports)):
            first, *others = [await _wrappings(hop, padding) for padding in _PADDINGS]
            if wrapped := {
                address
                for address, growth in first
                if all(any(a == address and abs(g - growth) < _BLOCK for a, g in o) for o in others)
            }:
                return found | wrapped
        return found


async def _wrappings(hop: NextHop, padding: int) -> set[tuple[Address, int]]:
    """The destination of each packet that may be this ping in its wrapping, and its growth."""
    found = set()
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    with socket.socket(socket.AF_PACKET, kind, socket.htons(_EVERY_PROTOCOL)) as tap:
        outgoing = bpf.Field(bpf.PACKET_TYPE, socket.PACKET_OUTGOING.to_bytes(4))
        bpf.attach(tap, [[outgoing]], keep=True)
        with suppress(TimeoutError):
            await asyncio.wait_for(pings(*hop, padding), _TO_WRAP)
        with suppress(BlockingIOError):
            for _ in range(_MAX_READS):
                packet = tap.recv(padding + _GROWTH.stop)
                ends, growth = endpoints(packet), len(packet) - padding
                if ends and ends[1] != hop.address and growth in _GROWTH:
                    found.add((ends[1], growth))
    return found
