"""A running node: fits the loop to the config and the host, whenever either changes."""

import asyncio
import gc
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from dsdvd.daemon.air.family import Family
from dsdvd.daemon.config.model import TUNNEL, TUNNEL_TABLE, Config, ConfigError
from dsdvd.daemon.host import HostSettings
from dsdvd.daemon.interfaces import MeshInterfaces
from dsdvd.daemon.kernel.queue_device import NO_TUN
from dsdvd.daemon.logs import Notices, configure_logs, log
from dsdvd.daemon.loop import Loop, slot_of
from dsdvd.daemon.policy.plan import Plan, make_plan, wants_ipv6
from dsdvd.daemon.policy.uplink import SILENT, Trial
from dsdvd.daemon.state import CURE as STATE_CURE
from dsdvd.daemon.state import State
from dsdvd.daemon.tasks import Failure, SideTasks, in_thread
from dsdvd.daemon.views import (
    Capture,
    DaemonEvent,
    Duplicate,
    HistoryView,
    InterfaceView,
    KernelLookup,
    KernelView,
    Rejection,
    TransmitQueue,
    TunnelView,
)
from dsdvd.daemon.warnings import unmet_notices, warn
from dsdvd.linux.interfaces import Interface, Interfaces
from dsdvd.linux.process import announce_reload, notify
from dsdvd.linux.routes import ROUTE_UNREACHABLE, UNICAST
from dsdvd.members.layout import OUTSIDE_MARK
from dsdvd.protocol.addresses import (
    DEFAULT,
    Address,
    Prefix,
    family_of,
    is_host,
    make_destination,
)
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import UNREACHABLE, NextHop
from dsdvd.protocol.queue import PacketQueue
from dsdvd.protocol.views import RouterView
from dsdvd.wire.keys import Key

if TYPE_CHECKING:
    from dsdvd.daemon.tunnels import TunnelCheck

_NEEDS_RESTART = ("profile", "wire", "socket", "state_dir", "history", "private", "identity_dir")
_RETRY_TIME = 2.0
_READ_TIME = 30.0


class Daemon:
    """Implements `DaemonView`. `load` reads the config again."""

    def __init__(self, config: Config, load: Callable[[], Config], state: State) -> None:
        self.config = config
        self.started_at = time.monotonic()
        self.tasks = SideTasks()
        self._loop = loop = Loop(config, state)
        self._reloaded, self._changed = asyncio.Event(), asyncio.Event()
        self._load, self._reloading = load, asyncio.Lock()
        self._state = state
        self._scanner = Interfaces()
        self._interfaces: dict[str, Interface] = {}
        self._mesh = MeshInterfaces(loop)
        self._notices = Notices()
        self._host = HostSettings(loop, state, self._notices)
        self.trials = dict.fromkeys(DEFAULT, Trial(pending=True))  # By family.
        self._tunnel_check: TunnelCheck | None = None
        self.history: HistoryView | None = None
        self.transmit_queues: dict[str, TransmitQueue] = {}
        self._keys: tuple[Key, ...] = ()
        self.tunnel_view: Callable[[], TunnelView] | None = None
        self._starting = True

    @property
    def loop(self) -> Loop:
        """Only for a private node's tunnel, which steers packets."""
        return self._loop

    @property
    def routers(self) -> Mapping[int, RouterView]:
        return {number: family.router.view for number, family in self._loop.families.items()}

    @property
    def counters(self) -> Counter[str]:
        return self._loop.counters

    @property
    def failure(self) -> asyncio.Future[Exception]:
        """Done once the loop has met an error that it cannot go on from."""
        return self._loop.failure

    @property
    def rejected(self) -> Mapping[NextHop, Rejection]:
        return self._loop.rejections.rejected

    @property
    def tolerated(self) -> Mapping[NextHop, Rejection]:
        return self._loop.rejections.tolerated

    @property
    def duplicates(self) -> Mapping[Address, Duplicate]:
        return self._loop.rejections.duplicates

    @property
    def on_link_hosts(self) -> Mapping[Address, str]:
        return self._loop.fib.on_link

    @property
    def queue(self) -> PacketQueue[bytes]:
        return self._loop.queue_device.queue

    @property
    def queue_off(self) -> str | None:
        return self._loop.queue_device.off

    @property
    def plans(self) -> Mapping[int, Plan]:
        return {number: family.plan for number, family in self._loop.families.items()}

    @property
    def table_unused(self) -> bool:
        used = (number for number, plan in self.plans.items() if plan.addresses)
        return not all(self._loop.rules.is_consulted(n, self.config.kernel_table) for n in used)

    @property
    def state_error(self) -> str | None:
        return self._state.error

    def interface_views(self) -> list[InterfaceView]:
        return self._mesh.views(self.config, self._interfaces)

    def budget(self, interface: str) -> Budget:
        return self._loop.budgets[interface]

    def mac_of(self, hop: NextHop) -> bytes | None:
        return self._loop.families[family_of(hop.address)].node.mac_of(hop)

    def is_mesh(self, interface: int) -> bool:
        return (
            interface in self._loop.fib.indexes.values() or interface == self._tunnel_index() != 0
        )

    def kernel_view(self, prefix: Prefix) -> KernelView:
        return self._loop.fib.view(prefix)

    def kernel_lookup(self, address: Address) -> KernelLookup:
        """On a private node, that is what becomes of it once it has been encrypted."""
        route = self._loop.look_up(address)
        if route and route.slot.table == TUNNEL_TABLE:
            route = self._loop.look_up(address, OUTSIDE_MARK)
        if route is None:
            return KernelLookup("nowhere")
        if route.kind != UNICAST:
            return KernelLookup("local")
        if route.interface == self._tunnel_index():
            route = route._replace(interface=self._radio_to(route.gateway) or route.interface)
        name = next((i.name for i in self._interfaces.values() if i.index == route.interface), None)
        tun = self._loop.queue_device.tun
        to: Literal["queue", "link"] = "queue" if tun and name == tun.name else "link"
        return KernelLookup(to, name, route.gateway, route.source, route.slot.table)

    def captures(self) -> list[Capture]:
        return self._tunnel_check.captures() if self._tunnel_check else []

    def set_trial(self, number: int, **findings: Any) -> None:
        if (trial := self.trials[number]._replace(**findings)) != self.trials[number]:
            self.trials[number] = trial
            self._loop.host_changed.set()

    def set_keys(self, keys: tuple[Key, ...]) -> None:
        """From now on, in place of the key file's."""
        self._keys, self.config = keys, replace(self.config, keys=keys)
        self._apply()
        self._loop.turn()

    async def watch_tunnels(self) -> None:
        """Runs until cancelled."""
        while not self._tunnel_check:
            await self.next_change()
        await self._tunnel_check.run()

    def subscribe(self, listener: Callable[[DaemonEvent], None]) -> Callable[[], None]:
        return self._loop.subscribe(listener)

    async def start(self) -> None:
        inherited = bool(self._state.sysctls)
        try:
            await self._refresh()
        except Exception:
            if not inherited:  # Otherwise an earlier run's routes still depend on them.
                self._host.restore()
            raise
        self._starting = False
        self._loop.start()

    async def follow_host(self) -> None:
        """Runs until cancelled."""
        changed, failed = self._loop.host_changed, False
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_TIME if failed or self._mesh.errors else None):
                    await changed.wait()
            changed.clear()
            began, failed = time.process_time(), False
            try:
                await self._refresh()
            except OSError as error:
                log.warning("host_scan_failed", cause=error, action="trying again")
                failed = True
            self._loop.turn()
            gc.collect(1)  # pyroute2's messages are cycles, and would pile up to megabytes.
            # Changes come in bursts, and a restless host must not take all our time.
            await asyncio.sleep(min(0.5, 0.02 + 3 * (time.process_time() - began)))

    async def reload(self) -> None:
        async with self._reloading:
            self._change_to(await self._read_config())

    def unmet(self) -> dict[str, Failure]:
        queue, now = self._loop.queue_device, time.monotonic()
        found = {
            **self._mesh.unmet(self.config, self._interfaces),
            **unmet_notices(self._notices),
            **({"queue": (str(queue.off), NO_TUN)} if queue.lacks_device else {}),
            **({"state file": (self._state.error, STATE_CURE)} if self._state.error else {}),
        }
        return {part: Failure(*why, now) for part, why in found.items()} | self.tasks.failures

    async def next_reload(self) -> None:
        await self._reloaded.wait()

    async def next_change(self) -> None:
        await self._changed.wait()

    def notify_ready(self) -> None:
        notify("READY=1", f"STATUS=Routing on {', '.join(self.config.interfaces)}")
        announce_reload()

    def withdraw(self) -> None:
        """Leaves the mesh, and the host as it was found."""
        self._loop.withdraw()
        self._host.restore()

    def close(self) -> None:
        self._loop.close()
        self._scanner.close()

    async def _read_config(self) -> Config:
        notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            try:
                config = await asyncio.wait_for(in_thread(self._load), _READ_TIME)
            except TimeoutError:
                raise ConfigError(
                    "the config or key file does not answer; see to its disk"
                ) from None
            for key in _NEEDS_RESTART:
                if getattr(config, key) != getattr(self.config, key):
                    raise ConfigError(
                        f"{key} cannot change in a reload; restart dsdvd, which drops no traffic"
                    )
        except ConfigError as error:
            self.counters["reloads_refused"] += 1
            log.error("reload_refused", cause=error, action="the old config stays in force")
            notify("READY=1", f"STATUS=Reload refused: {error}")
            raise
        return config

    def _change_to(self, config: Config) -> None:
        if (config.log_format, config.log_level) != (self.config.log_format, self.config.log_level):
            configure_logs(config.log_format, config.log_level)
        self.config = replace(config, keys=self._keys or config.keys)
        self.counters["reloads"] += 1
        if 6 in self._loop.families and not wants_ipv6(config, self._mesh_links()):
            self._loop.retire(6)
        self._loop.kernel.move_to(slot_of(config))
        self._apply()
        self._loop.turn()
        self._loop.host_changed.set()
        self._reloaded.set()
        self._reloaded.clear()
        self.tasks.retry()
        log.info("reloaded")
        self.notify_ready()

    async def _refresh(self) -> None:
        self._interfaces = await self._scanner.scan()
        self._loop.kernel.begin_resync()
        ended = False
        while not ended:
            ended = self._loop.kernel.resync_slice()
            await asyncio.sleep(0)
        if self._starting:
            self._inherit_trials()
        self._apply()
        if tun := self._loop.queue_device.tun:
            device = self._interfaces.get(tun.name)
            # IPv6 would refuse a device with a smaller MTU.
            mtu = max(1280, min((link.mtu for link in self._mesh_links()), default=1500))
            if device is None or not device.enabled or device.mtu != mtu:
                await self._scanner.bring_up(tun.index, mtu)
                self._interfaces = await self._scanner.scan()
                self._apply()

    def _inherit_trials(self) -> None:
        """A gateway that an earlier run left routing by another had failed. Others go on."""
        installed = self._loop.kernel.installed
        for number, default in DEFAULT.items():
            if default in installed:
                self.trials[number] = Trial(failure=SILENT, pending=True)
            elif installed:
                self.trials[number] = Trial()

    def _follow_tunnels(self) -> None:
        """A node that meshes over none never loads the check."""
        found: dict[str, list[Interface]] = {}
        for link in self._interfaces.values():
            if link.tunnel and (name := link.port_of or link.name) in self.config.interfaces:
                found.setdefault(name, []).append(link)
        if found and not self._tunnel_check:
            from dsdvd.daemon.tunnels import TunnelCheck

            self._tunnel_check = TunnelCheck(self._loop)
        if self._tunnel_check:
            self._tunnel_check.configure(found)

    def _tunnel_index(self) -> int:
        link = self._interfaces.get(TUNNEL) if self.config.private else None
        return link.index if link and link.enabled else 0

    def _radio_to(self, next_hop: Address) -> int:
        """For a route into the tunnel, which names only the next hop."""
        radios = {link.index for link in self._mesh_links()}
        routes = (r for r in self._loop.kernel.installed.values() if r.gateway == next_hop)
        return next((route.interface for route in routes if route.interface in radios), 0)

    def _mesh_links(self) -> list[Interface]:
        return [link for name in self.config.interfaces if (link := self._interfaces.get(name))]

    def _apply(self) -> None:
        config = self.config
        links = self._interfaces.values()
        self._notices.standing.clear()
        # Once on, IPv6 stays on until a reload: an interface loses its addresses in every flap.
        ipv6 = 6 in self._loop.families or wants_ipv6(config, self._mesh_links())
        plans = self._plans((4, 6)[: 1 + ipv6])
        self._loop.configure({link.mac for link in links}, log_routes=config.log_level == "debug")
        self._loop.fib.set_host(
            {(name, n): own for n, plan in plans.items() for name, own in plan.sources.items()},
            {number for number, plan in plans.items() if plan.transit},
            {link.index for link in links if link.point_to_point},
        )
        # A node that is moving over keeps its ways if the tunnel fails.
        self._loop.fib.set_tunnel(self._tunnel_index() or (0 if config.private is True else None))
        for number, plan in plans.items():
            if number not in self._loop.families:
                self._add_family(number, plan)
        self._host.remember()
        self._mesh.update(config, self._interfaces, starting=self._starting)
        for number, plan in plans.items():
            self._loop.families[number].configure(config, plan, time.monotonic())
        tun, captures = self._loop.queue_device.configure(
            config.settings,
            {prefix: source for plan in plans.values() for prefix, source in plan.captures.items()},
            self._interfaces,
            addressed=any(plan.addresses for plan in plans.values()),
        )
        unserved = self._mesh.unserved(config, self._interfaces)
        captures = {p: source for p, source in captures.items() if family_of(p) not in unserved}
        guards = {prefix: kind for plan in plans.values() for prefix, kind in plan.guards.items()}
        self._loop.fib.set_fallbacks(tun, captures, guards)
        if tun or self._loop.queue_device.off:
            self._loop.on_link.configure(self._loop.kernel.foreign, captures)
        self._follow_tunnels()
        warn(self._notices, config, plans, self.table_unused)
        self._changed.set()
        self._changed.clear()

    def _plans(self, numbers: tuple[int, ...]) -> dict[int, Plan]:
        """Changes the host to suit them, and them to suit what could not be changed."""
        config, links = self.config, self._interfaces.values()
        kernel, nodes = self._loop.kernel, self._loop.fib.mesh_gateways()
        rules = self._host.read_rules(config)
        make = partial(make_plan, mesh_nodes=nodes, elsewhere=kernel.elsewhere, rules=rules)

        def plan_for(number: int, stuck: Collection[int] = ()) -> Plan:
            trial = self.trials[number]
            return make(config, number, links, kernel.foreign, trial=trial, not_forwarding=stuck)

        plans = {number: plan_for(number) for number in numbers}
        for number, stuck in self._host.set_sysctls(config, plans, self._interfaces).items():
            if stuck:
                plans[number] = plan_for(number, stuck)
        if not self._host.set_rules(config, plans, links):
            plans = {number: plan.without_transit() for number, plan in plans.items()}
        return plans

    def _add_family(self, number: int, plan: Plan) -> None:
        """Takes over the routes of an earlier run, so that traffic through this node goes on."""
        now = time.monotonic()
        names = {link.index: link.name for link in self._mesh_links()}
        accepts, some_origin = plan.filter.accepts, 1
        adopted: dict[Prefix, NextHop] = {}
        tunnel = self._interfaces.get(TUNNEL)
        for prefix, route in self._loop.kernel.installed.items():
            if family_of(prefix) != number or prefix in plan.offered:
                continue
            if not (accepts(prefix) or accepts(make_destination(prefix, some_origin))):
                continue
            if route.kind == ROUTE_UNREACHABLE:
                adopted[prefix] = UNREACHABLE
            elif route.interface in names and route.gateway:
                adopted[prefix] = NextHop(names[route.interface], route.gateway)
                if self.config.private == "optional" and not is_host(prefix):
                    self._loop.fib.in_clear.add(prefix)
            elif tunnel and route.interface == tunnel.index:
                if radio := self._radio_to(route.gateway):
                    adopted[prefix] = NextHop(names[radio], route.gateway)
            elif route.interface in names:
                self._loop.on_link.admit(names[route.interface], prefix, now)
        if adopted:
            log.info("routes_adopted", count=len(adopted), family=f"IPv{number}")
        self._loop.fib.update(adopted)
        sequence = self._state.first_sequence(number)
        self._state.reserve(number, sequence, now, force=True)
        self._loop.add_family(
            Family(number, self.config, plan, sequence, adopted, self._loop.rejections)
        )
