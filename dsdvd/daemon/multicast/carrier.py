"""Keeps the kernel's copies in step with the config, the listeners and the routes."""

import asyncio
import time
from contextlib import ExitStack, nullcontext
from functools import partial
from heapq import nsmallest

from dsdvd.daemon.control.replies import Json
from dsdvd.daemon.logs import log
from dsdvd.daemon.multicast.copier import Copier, Copy, Lane, Wanted, mac_of
from dsdvd.daemon.multicast.exchange import Exchange
from dsdvd.daemon.multicast.filters import PREFERENCES
from dsdvd.daemon.multicast.listeners import MAX_NODES
from dsdvd.daemon.multicast.watch import Multicast
from dsdvd.daemon.tasks import TaskError, in_thread, wait
from dsdvd.daemon.views import RouteChanged
from dsdvd.linux.guard import Guard
from dsdvd.linux.memberships import is_ethernet, joined
from dsdvd.protocol.addresses import Address, family_of, format_address, origin_of
from dsdvd.protocol.pacing import NEVER
from dsdvd.wire.ports import Group

_POLL = 1.0  # Of this host's memberships.
_REST = 0.01  # Between turns, so that news is taken in batches.
_SETTLE = 0.2  # Routes come and go in bursts.
_RECHECK = 10.0  # Of the kernel's filters, and of the paths' lengths.
_LINGER = 10.0  # A program that keeps leaving and joining is not news each time.
_FAREWELL = 5.0  # For telling others that nothing is carried any more.
_STUCK = 20  # Seconds, as for the service's watchdog.


class Carrier:
    """For one address family."""

    def __init__(self, multicast: Multicast, family: int) -> None:
        self._multicast, self._daemon, self._family = multicast, multicast.daemon, family
        self._wake = asyncio.Event()
        self._exchange = Exchange(self._daemon, family, self._wake.set)
        self._listeners = self._exchange.listeners
        self._copier = Copier(family)
        self._guards: dict[str, Guard] = {}
        self._groups: dict[Group, bool] = {}  # And whether each goes to all.
        self._joined: dict[Group, tuple[int, float]] = {}  # On which interface, and when last.
        self._hops: dict[Address, int] = {}  # To each routed node.
        self._wanted = Wanted()
        self._recheck_at = self._count_at = -NEVER
        self._host_changed = True

    async def run(self) -> None:
        """Until no group is to be carried."""
        daemon = self._daemon
        with ExitStack() as stack:
            stack.callback(self._close)
            stack.callback(asyncio.create_task(self._follow_host()).cancel)
            stack.callback(daemon.subscribe(self._on_event))
            stack.callback(self._multicast.reporters.pop, self._family)
            self._multicast.reporters[self._family] = self._report
            with daemon.tasks.applying():
                await self._inherit()
            needed_at = time.monotonic()
            while True:
                self._wake.clear()
                with daemon.tasks.applying() if self._host_changed else nullcontext():
                    await self._turn(now := time.monotonic())
                if self._groups:
                    needed_at = now
                elif self._listeners.all_informed or now > needed_at + _FAREWELL:
                    return
                await asyncio.sleep(_REST)
                deadline = min(now + _POLL, self._listeners.next_deadline())
                await wait(self._wake, deadline - time.monotonic())

    def _close(self) -> None:
        self._exchange.close()
        self._copier.close(keep=self._multicast.restarting)
        for guard in self._guards.values():
            guard.close()

    async def _inherit(self) -> None:
        copies = await in_thread(partial(self._copier.inherit, self._radios().values()))
        groups = self._multicast.carried(self._family)
        for listener in {copy.listener for copy in copies}:
            macs = {copy.mac for copy in copies if copy.listener == listener}
            theirs = [group for group in groups if mac_of(group) in macs]
            self._listeners.assume(listener, theirs, time.monotonic())

    async def _follow_host(self) -> None:
        while True:
            await self._daemon.next_change()
            self._host_changed = True
            self._wake.set()

    def _on_event(self, event: object) -> None:
        if isinstance(event, RouteChanged) and family_of(event.prefix) == self._family:
            before, after = (hop and hop.interface for hop in (event.old, event.new))
            if before != after:
                self._count_at = min(self._count_at, time.monotonic() + _SETTLE)
                if self._listeners.knows(event.prefix):
                    self._wake.set()

    async def _turn(self, now: float) -> None:
        recheck, self._host_changed = self._host_changed or now >= self._recheck_at, False
        if recheck:
            self._recheck_at = now + _RECHECK
        if recheck or now >= self._count_at:
            self._count_nodes(now)
        radios = self._radios()
        self._note_groups(list(radios.values()), now)
        self._listeners.advance(now)
        wanted = self._plan(radios)
        self._keep_guards(radios if wanted.lanes and not wanted.private else {})
        if recheck or wanted != self._wanted:
            await in_thread(partial(self._copier.apply, wanted, recheck=recheck))
            if wanted.lanes.keys() != self._wanted.lanes.keys():
                log.info("multicast_carried", family=f"IPv{self._family}", groups=len(wanted.lanes))
            self._wanted = wanted

    def _radios(self) -> dict[str, int]:
        """The mesh interfaces that have frames to copy, which a WireGuard link has not."""
        views = (view for view in self._daemon.interface_views() if self._family in view.families)
        return {v.name: v.index for v in views if v.index and is_ethernet(v.name)}

    def _count_nodes(self, now: float) -> None:
        router = self._daemon.routers.get(self._family)
        costs = router.costs() if router else {}
        others = (to for to, cost in costs.items() if cost and not origin_of(to))
        nodes = nsmallest(MAX_NODES, others, key=costs.__getitem__)
        routes = filter(None, map(router.route, nodes)) if router else ()
        self._hops = {route.destination: route.hops or 1 for route in routes}
        self._listeners.set_nodes(nodes, now)
        self._count_at = NEVER

    def _note_groups(self, interfaces: list[int], now: float) -> None:
        self._groups = self._multicast.carried(self._family)
        memberships = joined(self._family)
        for group in self._groups:
            if index := next((i for i in interfaces if (i, group.address) in memberships), 0):
                self._joined[group] = index, now
        self._joined = {g: one for g, one in self._joined.items() if now < one[1] + _LINGER}
        listening = {g: to_all or g in self._joined for g, to_all in self._groups.items()}
        self._exchange.list_groups(listening, now)

    def _plan(self, radios: dict[str, int]) -> Wanted:
        daemon, interfaces = self._daemon, list(radios.values())
        if not (self._groups and interfaces):
            return Wanted()
        indexes = {view.name: view.index for view in daemon.interface_views()}
        hops = daemon.routers[self._family].next_hops
        copies = {
            # Tied to its link, a copy cannot leave by an uplink. A private one takes the tunnel.
            Copy(mac_of(group), listener, 0 if daemon.config.private else index)
            for group, to_all in self._groups.items()
            for listener in self._listeners.wanting(group, to_all=to_all)
            if (hop := hops.get(listener)) and (index := indexes.get(hop.interface))
        }
        lanes = {}
        for group in self._groups:
            entrance = self._joined.get(group, (0, 0))[0]
            entrance = entrance if entrance in interfaces else interfaces[0]
            lanes[group] = Lane(entrance, self._share(mac_of(group), copies))
        return Wanted(interfaces, lanes, copies, daemon.config.private is True)

    def _share(self, mac: str, copies: set[Copy]) -> float:
        """The cap, over the number of times that one datagram is sent on the way to everyone."""
        sendings = sum(self._hops.get(copy.listener, 1) for copy in copies if copy.mac == mac)
        return self._daemon.config.multicast_rate * 1000 / 8 / max(1, sendings)

    def _keep_guards(self, radios: dict[str, int]) -> None:
        """If the daemon dies, datagrams must reach neighbours again, and not just old listeners.

        A private node's must not, so there the copying goes on.
        """
        for name, guard in list(self._guards.items()):
            if name not in radios or not guard.reassure():
                self._guards.pop(name).close()
                self._recheck_at = -NEVER
        for name in radios.keys() - self._guards.keys():
            removal = f"filter del dev {name} egress pref {PREFERENCES[self._family]}"
            try:
                self._guards[name] = Guard(removal, _STUCK)
            except FileNotFoundError:
                cause = "tc is missing, which would give multicast back to the radio after a crash"
                raise TaskError(cause, "install iproute2", "multicast_off") from None

    async def _report(self) -> dict[Group, Json]:
        traffic, listeners = await in_thread(self._copier.traffic), self._listeners
        found = {}
        for group in traffic.keys() & self._groups.keys() & self._wanted.lanes.keys():
            wanting = listeners.wanting(group, to_all=self._groups[group])
            sent, received, dropped = traffic[group]
            found[group] = {
                "joined": group in self._joined,
                "listeners": [format_address(a) for a in sorted(wanting) if a in self._hops],
                "not_carrying": list(map(format_address, sorted(listeners.not_carrying(group)))),
                "limit": round(8 * self._wanted.lanes[group].rate),
                "sent": sent._asdict(),
                "received": received._asdict(),
                "dropped": dropped,
            }
        return found
