"""Keeps WireGuard's peers and the tunnel's routes as the router and the members have them.

Whatever happens only notes its news and wakes `_follow`, which works everything out afresh.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from dsdvd.daemon.config.model import TUNNEL
from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.logs import log
from dsdvd.daemon.members.channel import Body, RequestError
from dsdvd.daemon.members.membership import Membership
from dsdvd.daemon.policy.filter import within
from dsdvd.daemon.private import outer, ways
from dsdvd.daemon.private.device import Device, mtu_within
from dsdvd.daemon.private.holdings import Holdings, find_holdings
from dsdvd.daemon.private.peers import Peer, Peers
from dsdvd.daemon.private.steering import Steering
from dsdvd.daemon.private.swaps import REQUEST, Failure, Swaps
from dsdvd.daemon.private.watcher import Watcher
from dsdvd.daemon.tasks import TaskError, wait
from dsdvd.daemon.views import DaemonEvent, RouteChanged, TunnelView, Unreached
from dsdvd.linux.packets import endpoints
from dsdvd.linux.routes import Route
from dsdvd.members.identity import Member
from dsdvd.protocol.addresses import DEFAULT, Address, Prefix, family_of, is_host, origin_of
from dsdvd.protocol.airtime import USUAL_MTU
from dsdvd.protocol.events import UNREACHABLE, NextHop
from dsdvd.protocol.pacing import NEVER

_SILENT = "it has this node's key, but its WireGuard does not answer"


def start(daemon: Daemon, members: Membership) -> None:
    running: list[Tunnel] = []
    ready = asyncio.Event()

    async def answer(member: Member, body: Body) -> Body:
        if "tunnel" in daemon.tasks.failures and not running:
            raise RequestError("refused", "its tunnel is down; see `dsdvctl show status` there")
        while not running:
            await ready.wait()
        return await running[0].swaps.answer(member, body)

    async def run() -> None:
        try:
            with ExitStack() as stack:
                device = stack.enter_context(closing(await Device.open(daemon.loop.writer)))
                await members.ready.wait()
                running.append(stack.enter_context(closing(Tunnel(daemon, members, device))))
                ready.set()
                await running[0].run()
        except OSError as error:
            cause = f"{TUNNEL}: {error.strerror or error or 'no answer'}"
            raise TaskError(cause, "dsdvd tries again", "tunnel_off") from None
        finally:
            running.clear()
            ready.clear()

    members.handle(REQUEST, answer)
    daemon.tasks.start("tunnel", run)


class Tunnel:
    def __init__(self, daemon: Daemon, members: Membership, device: Device) -> None:
        self._daemon, self._members, self._device = daemon, members, device
        self._fib, self._queue = daemon.loop.fib, daemon.loop.queue_device
        self._optional = daemon.config.private == "optional"
        self._news, self._following = asyncio.Event(), asyncio.Lock()
        self._steering = Steering(daemon.loop.writer)
        self._watcher = Watcher(daemon, self._news.set)
        self.swaps = Swaps(daemon, members, device.public_key, self._on_peer, self._on_swap_end)
        self._peers = peers = Peers(Path(f"{daemon.config.socket}.peers"))
        peers.load()
        peers.by_identity = {i: p for i, p in peers.by_identity.items() if p.key in device.allowed}
        self._now = Holdings()
        self._usable: set[Prefix] = set()
        self._wanted: set[Address] = set()
        self._choices: object = None
        self._error: Exception | None = None
        self._host_changed, self._mtu, self._routed_at = True, 0, 0.0

    def close(self) -> None:
        self.swaps.close()
        self._watcher.close()

    async def run(self) -> None:
        """Until cancelled. What it has set up goes on working without it."""
        daemon, loop = self._daemon, self._daemon.loop
        with ExitStack() as stack:
            stack.callback(daemon.subscribe(self._on_event))
            stack.callback(self._members.subscribe(lambda _: self._news.set()))
            stack.callback(asyncio.create_task(self._follow_host()).cancel)
            for holder, name, hook in (
                (loop, "after_turn", self._guarded(self._after_turn)),
                (self._queue, "detour", self._guarded(self._detour)),
                (loop.on_link, "may_seek", lambda to: self._optional or to in self._now.holders),
                (daemon, "tunnel_view", self._view),
            ):
                stack.callback(setattr, holder, name, getattr(holder, name))
                setattr(holder, name, hook)
            log.info("tunnel_up", wireguard=self._device.backend, peers=len(self._device.allowed))
            while True:
                self._news.clear()
                if self._error:
                    raise self._error
                began = time.process_time()
                await self._follow()
                due_at = self._swap()
                await asyncio.sleep(min(0.2, 2 * (time.process_time() - began)))  # News bursts.
                await wait(self._news, due_at - time.monotonic() if due_at < NEVER else None)

    def _guarded(self, hook: Callable[..., object]) -> Callable[..., object]:
        """It runs within routing's turn, which must go on. A packet that it fails on waits."""

        def call(*arguments: object) -> object:
            try:
                return hook(*arguments)
            except Exception as error:
                self._error = error
                self._news.set()
                return None

        return call

    async def _follow_host(self) -> None:
        while True:
            await self._daemon.next_change()
            self._host_changed = True
            self._news.set()

    def _on_event(self, event: DaemonEvent) -> None:
        if isinstance(event, RouteChanged):
            repeated = self._optional and not is_host(event.prefix)  # In the clear table.
            if repeated or _leads(event.old) != _leads(event.new):
                self._news.set()

    def _after_turn(self) -> None:
        """A prefix can change its origin and keep its next hop, which makes no event."""
        if (choices := (self._origins(), self._gateways())) != self._choices:
            self._choices = choices
            self._news.set()

    def _origins(self) -> dict[Prefix, Address]:
        routers = self._daemon.routers.values()
        return {prefix: at for router in routers for prefix, at in router.origins().items()}

    def _gateways(self) -> list[Address]:
        """Those on standby too, so that failing over need not wait for a swap."""
        routers = self._daemon.routers.items()
        return [origin_of(to) for family, view in routers for to in view.offers(DEFAULT[family])]

    def _detour(self, packet: bytes, route: Route) -> Route | None:
        """The way of a packet from the queue, now that it has a route. None makes it wait."""
        source, to = endpoints(packet) or (0, 0)
        if outer.is_outer(packet):
            return route if route.interface != self._device.index else None
        if route.interface == self._device.index:
            return route
        if to not in self._queue.queue.waiting:
            self._wanted.add(to)  # Even if the queue is too full to hold it.
            self._news.set()
        if self._optional:
            relayed = source in self._fib.mesh and source not in self.swaps.own_addresses
            if relayed or not route.gateway or route.prefix in self._fib.in_clear:
                return route
        return route._replace(interface=self._device.index) if to in self._usable else None

    async def _on_peer(self, peer: Peer, afresh: bool) -> None:
        old = self._peers.by_identity.get(peer.member.identity)
        if old and old.key == peer.key:
            peer.usable_at = old.usable_at
        else:
            log.info("peer_added", member=str(peer.member))
        if afresh or not old or old.key != peer.key:
            self._watcher.forget(peer.claimed)
        self._peers.add(peer)
        self._news.set()
        await self._follow(peer.key if afresh else b"")

    def _on_swap_end(self, address: Address, failure: Failure | None) -> None:
        self._watcher.callers.discard(address)
        self._watcher.stuck.discard(address)
        if self._optional and failure and failure.reason in ("closed", "unreachable"):
            peer = self._now.holders.get(address)
            if peer and failure.reason == "closed":  # It has moved back.
                self._peers.by_identity.pop(peer.member.identity, None)
            if not peer or failure.reason == "closed":
                self._peers.open_nodes.add(address)
        self._news.set()

    async def _follow(self, afresh: bytes = b"") -> None:
        async with self._following:
            if self._host_changed:
                self._host_changed = False
                self._fit_host()
            self._now = self._take_stock()
            self._watcher.watch(self.swaps.own_addresses, frozenset(self._now.holders))
            await self._set_peers(afresh)
            await self._set_routes()
            self._peers.save()
            self._daemon.loop.turn()

    def _fit_host(self) -> None:
        daemon, config = self._daemon, self._daemon.config
        link_mtu = min((v.mtu for v in daemon.interface_views() if v.mtu), default=USUAL_MTU)
        # A peer with both families may answer by either, and WireGuard then follows it.
        self._mtu = mtu_within(link_mtu, max(map(family_of, self.swaps.own_addresses), default=4))
        self._device.bring_up(self._mtu)
        self._steering.take_stock(self._fib.kernel.elsewhere)
        self._steering.set_rules(
            daemon.plans, config.interfaces, config.kernel_protocol, optional=self._optional
        )

    def _take_stock(self) -> Holdings:
        members, peers, routers = self._members, self._peers, self._daemon.routers
        for identity in peers.by_identity.keys() & members.settings.expelled.keys():
            log.info("peer_removed", member=str(peers.by_identity.pop(identity).member))
        routed = {prefix for prefix, hop in self._fib.mesh.items() if _leads(hop)}
        adopted = {
            prefix: origin
            for prefix, origin in peers.origins.items()
            if prefix in routed and routers[family_of(prefix)].is_adopted(prefix)
        }
        peers.origins = adopted | self._origins()
        peers.open_nodes &= routed
        self.swaps.forget_absent()
        return find_holdings(
            peers.by_identity.values(), routed, peers.origins, self._is_node, members.may_use
        )

    def _is_node(self, address: Address) -> bool:
        plan = self._daemon.plans.get(family_of(address))
        return plan is not None and plan.filter.accepts(address)

    async def _set_peers(self, afresh: bytes) -> None:
        device, now, peers = self._device, self._now, list(self._peers.by_identity.values())
        ranges = [whole for plan in self._daemon.plans.values() for whole in plan.filter.ranges]
        allowed = now.allowed(peers, ranges)
        spoilt, self._watcher.spoilt = self._watcher.spoilt, set()
        again = {now.holders[address].key for address in spoilt if address in now.holders}
        for key in {afresh, *again} & device.allowed.keys():
            await device.drop(key)
        await device.follow(allowed, {peer.key: now.endpoint(peer) for peer in peers})
        for key in again:
            await device.shake_hands(key)

    async def _set_routes(self) -> None:
        fib, peers, plans = self._fib, self._peers, self._daemon.plans.values()
        self._routed_at = at = time.monotonic()
        self._usable = {to for to, peer in self._now.owners.items() if peer.usable_at <= at}
        if self._optional:  # What went in the clear before this run does so until it has a peer.
            clear = (
                one for one in self._now.unowned if peers.origins.get(one, one) in peers.open_nodes
            )
            fib.set_in_clear({*clear, *(fib.in_clear & self._now.unowned)})
        # Before the routes, so that newer packets do not overtake these.
        self._queue.release(self._queue.queue.waiting.keys() & (self._usable | fib.in_clear))
        wanted = [*ways.tunnel_table(fib, plans, self._usable, self._device.index, self._mtu)]
        wanted += ways.in_the_clear(fib, plans) if self._optional else ()
        await self._steering.set_routes(wanted)

    def _swap(self) -> float:
        """Starts the swaps that are called for, and returns when to look again."""
        now, watcher, origins = self._now, self._watcher, self._peers.origins
        watcher.callers.intersection_update(now.strangers(watcher.callers))
        watcher.stuck &= now.routed
        waiting = [origins.get(to, to) for to in (*self._queue.queue.waiting, *self._wanted)]
        self._wanted.clear()
        needed = now.strangers([*waiting, *origins.values(), *watcher.callers])
        # With no queue in front of it, or while some are not members, nothing else would ask.
        early = (
            address
            for address in now.unowned.difference(origins)
            if is_host(address) and (self._optional or not within(address, self._fib.captures))
        )
        own, peers = self.swaps.own_addresses, self._peers.by_identity.values()
        misinformed = filter(None, (now.endpoint(peer) for peer in peers if own != peer.told))
        spare = [*now.strangers([*self._gateways(), *early]), *misinformed]
        return min(
            self.swaps.start((a for a in needed if a not in self._peers.open_nodes), needed=True),
            self.swaps.start(watcher.stuck, needed=True, afresh=True),
            self.swaps.start(spare, needed=False),
            *(peer.usable_at for peer in peers if peer.usable_at > self._routed_at),
        )

    def _view(self) -> TunnelView:
        now, handshakes, open_nodes = self._now, self._watcher.handshakes, self._peers.open_nodes
        peers = [
            (min(peer.claimed, default=0), any(map(handshakes.has_answered, peer.claimed)))
            for peer in self._peers.by_identity.values()
        ]
        unreached = [
            Unreached(address, failure.reason, failure.text)
            for address, failure in self.swaps.failures.items()
            if address in now.unowned and address not in open_nodes
        ]
        silent = filter(handshakes.is_silent, now.routed.intersection(now.holders))
        unreached += (Unreached(address, "no-handshake", _SILENT) for address in silent)
        return TunnelView(self._device.backend, self._mtu, peers, open_nodes, unreached)


def _leads(hop: NextHop | None) -> bool:
    return hop not in (None, UNREACHABLE)
