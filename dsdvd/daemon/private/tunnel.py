"""Keeps WireGuard's peers and the tunnel's routes as the router and the members have them.

Whatever happens only notes its news and wakes `_follow`, which works everything out afresh.
"""

import asyncio
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing

from dsdvd.daemon.config.model import TUNNEL
from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.logs import log
from dsdvd.daemon.members.channel import Body, RequestError
from dsdvd.daemon.members.membership import Membership
from dsdvd.daemon.policy.filter import within
from dsdvd.daemon.private import outer, ways
from dsdvd.daemon.private.allowed import share_out
from dsdvd.daemon.private.device import Device, mtu_within
from dsdvd.daemon.private.peers import Peer, Peers
from dsdvd.daemon.private.steering import Steering
from dsdvd.daemon.private.swaps import REQUEST, Failure, Swaps
from dsdvd.daemon.private.traces import peers_file
from dsdvd.daemon.private.watcher import Watcher
from dsdvd.daemon.tasks import TaskError, wait
from dsdvd.daemon.views import DaemonEvent, RouteChanged, TunnelView, Unreached
from dsdvd.linux.packets import endpoints
from dsdvd.linux.routes import Route
from dsdvd.members.identity import Member
from dsdvd.protocol.addresses import DEFAULT, Address, Prefix, family_of, is_host, origin_of
from dsdvd.protocol.airtime import USUAL_MTU
from dsdvd.protocol.events import UNREACHABLE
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
        self._peers = peers = Peers(peers_file(daemon.config))
        peers.load()
        peers.by_identity = {i: p for i, p in peers.by_identity.items() if p.key in device.allowed}
        self._holders: dict[Address, Peer] = {}
        self._usable: set[Prefix] = set()
        self._choices: object = None
        self._host_changed, self._mtu, self._followed_at = True, 0, 0.0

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
                (loop, "after_turn", self._after_turn),
                (self._queue, "detour", self._detour),
                (daemon, "tunnel_view", self._view),
            ):
                stack.callback(setattr, holder, name, getattr(holder, name))
                setattr(holder, name, hook)
            log.info("tunnel_up", wireguard=self._device.backend, peers=len(self._device.allowed))
            while True:
                self._news.clear()
                began = time.process_time()
                await self._follow()
                due_at = self._swap()
                await asyncio.sleep(min(0.2, 2 * (time.process_time() - began)))  # News bursts.
                await wait(self._news, due_at - time.monotonic() if due_at < NEVER else None)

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
        self._peers.add(peer)
        self._watcher.stuck -= peer.claimed
        self._news.set()
        await self._follow(peer.key if afresh else b"")

    def _on_swap_end(self, address: Address, failure: Failure | None) -> None:
        self._watcher.callers.discard(address)
        self._watcher.stuck.discard(address)
        if self._optional and failure and failure.reason in ("closed", "unreachable"):
            if failure.reason == "closed" and (peer := self._holders.pop(address, None)):
                self._peers.by_identity.pop(peer.member.identity, None)  # It has moved back.
            if address not in self._holders:
                self._peers.open_nodes.add(address)
        self._news.set()

    async def _follow(self, afresh: bytes = b"") -> None:
        async with self._following:
            device, fib, plans = self._device, self._fib, self._daemon.plans.values()
            if self._host_changed:
                self._host_changed = False
                self._fit_host()
            owners, routed = self._find_owners()
            spoilt, self._watcher.spoilt = self._watcher.spoilt, set()
            again = {self._holders[one].key for one in spoilt if one in self._holders}
            for key in {afresh, *again} & device.allowed.keys():
                await device.drop(key)
            keys = {prefix: peer.key for prefix, peer in owners.items()}
            peers = list(self._peers.by_identity.values())
            allowed = {peer.key: set[Prefix]() for peer in peers}
            ranges = [whole for plan in plans for whole in plan.filter.ranges]
            for prefix, key in share_out(keys, routed - owners.keys(), ranges).items():
                allowed[key].add(prefix)
            self._watcher.watch(self.swaps.own_addresses, frozenset(self._holders))
            await device.follow(allowed, {peer.key: self._endpoint(peer) for peer in peers})
            for key in again & allowed.keys():
                await device.shake_hands(key)
            self._followed_at = now = time.monotonic()
            self._usable = {prefix for prefix, peer in owners.items() if peer.usable_at <= now}
            if self._optional:
                origins, open_nodes = self._peers.origins, self._peers.open_nodes
                unowned = routed - owners.keys()
                fib.set_in_clear({one for one in unowned if origins.get(one, one) in open_nodes})
            wanted = [*ways.tunnel_table(fib, plans, self._usable, device.index, self._mtu)]
            ready = self._queue.queue.waiting.keys() & (self._usable | fib.in_clear)
            self._queue.release(ready)  # Before newer ones can overtake them.
            await self._steering.set_routes(
                [*wanted, *(ways.clear_table(fib, plans) if self._optional else ())]
            )
            self._peers.save()
            self._daemon.loop.turn()

    def _fit_host(self) -> None:
        daemon, config = self._daemon, self._daemon.config
        link_mtu = min((v.mtu for v in daemon.interface_views() if v.mtu), default=USUAL_MTU)
        self._mtu = mtu_within(link_mtu, min(map(family_of, self.swaps.own_addresses), default=4))
        self._device.bring_up(self._mtu)
        self._steering.take_stock(self._fib.kernel.elsewhere)
        self._steering.set_rules(
            daemon.plans, config.interfaces, config.kernel_protocol, optional=self._optional
        )

    def _find_owners(self) -> tuple[dict[Prefix, Peer], set[Prefix]]:
        """The peer behind each prefix that has one, and all prefixes that are routed."""
        members, peers, plans = self._members, self._peers, self._daemon.plans
        for identity in peers.by_identity.keys() & members.settings.expelled.keys():
            log.info("peer_removed", member=str(peers.by_identity.pop(identity).member))
        self._holders = holders = {}
        for peer in peers.by_identity.values():
            for address in peer.claimed:
                plan = plans.get(family_of(address))
                if address in peer.member.addresses:
                    holders[address] = peer
                elif (
                    plan and plan.filter.accepts(address) and members.may_use(peer.member, address)
                ):
                    holders.setdefault(address, peer)
        routed = {prefix for prefix, hop in self._fib.mesh.items() if _leads(hop)}
        routers = self._daemon.routers
        adopted = {
            prefix: origin
            for prefix, origin in peers.origins.items()
            if prefix in routed and routers[family_of(prefix)].is_adopted(prefix)
        }
        peers.origins = adopted | self._origins()
        peers.open_nodes &= self._fib.mesh.keys()
        for address in self.swaps.failures.keys() - routed:
            if not ((router := routers.get(family_of(address))) and router.route(address)):
                del self.swaps.failures[address]
        offered = {
            prefix: holders[origin]
            for prefix, origin in peers.origins.items()
            if origin in holders and members.may_use(holders[origin].member, prefix)
        }
        return holders | offered, routed

    def _endpoint(self, peer: Peer) -> Address:
        """IPv4 if it can, whose header is the smaller. 0 leaves it as it is."""
        own = (one for one in peer.claimed if self._holders.get(one) is peer)
        return min((one for one in own if _leads(self._fib.mesh.get(one))), default=0)

    def _swap(self) -> float:
        """Starts the swaps that are called for, and returns when to look again."""
        fib, holders, origins, watcher = (
            self._fib,
            self._holders,
            self._peers.origins,
            self._watcher,
        )

        def routed(addresses: Iterable[Address]) -> list[Address]:
            return [one for one in addresses if _leads(fib.mesh.get(one))]

        watcher.callers.intersection_update(routed(watcher.callers - holders.keys()))
        watcher.stuck.intersection_update(routed(watcher.stuck))
        waiting = (origins.get(one, one) for one in self._queue.queue.waiting)
        needed = [*waiting, *origins.values(), *watcher.callers]
        # With no queue in front of it, or while some are not members, nothing else would ask.
        early = [
            address
            for address in filter(is_host, fib.mesh)
            if address not in origins and (self._optional or not within(address, fib.captures))
        ]
        strangers = [
            routed(one for one in group if one not in holders)
            for group in (needed, [*self._gateways(), *early])
        ]
        own, peers = self.swaps.own_addresses, self._peers.by_identity.values()
        misinformed = [self._endpoint(peer) for peer in peers if own - peer.told]
        open_nodes = self._peers.open_nodes
        return min(
            self.swaps.start([a for a in strangers[0] if a not in open_nodes], needed=True),
            self.swaps.start(list(watcher.stuck), needed=True, afresh=True),
            self.swaps.start([*strangers[1], *routed(misinformed)], needed=False),
            *(peer.usable_at for peer in peers if peer.usable_at > self._followed_at),
        )

    def _view(self) -> TunnelView:
        return TunnelView(
            self._device.backend,
            self._mtu,
            [
                self._endpoint(p) or min(p.claimed, default=0)
                for p in self._peers.by_identity.values()
            ],
            sorted(self._peers.open_nodes),
            list(self._unreached()),
        )

    def _unreached(self) -> Iterator[Unreached]:
        for address, failure in self.swaps.failures.items():
            if address not in self._peers.open_nodes and address not in self._holders:
                yield Unreached(address, failure.reason, failure.text)
        for address in self._holders:
            if self._watcher.is_silent(address) and _leads(self._fib.mesh.get(address)):
                yield Unreached(address, "no-handshake", _SILENT)


def _leads(hop: object) -> bool:
    return hop not in (None, UNREACHABLE)
