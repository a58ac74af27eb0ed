"""A running node: fits the loop to the config and the host, whenever either changes."""

import asyncio
import gc
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from dsdvd.daemon.air.family import Family
from dsdvd.daemon.config.model import Config, ConfigError
from dsdvd.daemon.interfaces import MeshInterfaces, binding_for
from dsdvd.daemon.logs import configure_logs, log
from dsdvd.daemon.loop import Loop, slot_of
from dsdvd.daemon.policy import Plan, make_plan, wants_ipv6
from dsdvd.daemon.state import State
from dsdvd.daemon.views import DaemonEvent, InterfaceView, KernelView
from dsdvd.linux.interfaces import Interface, Interfaces
from dsdvd.linux.process import notify
from dsdvd.linux.routes import ROUTE_UNREACHABLE
from dsdvd.linux.sysctls import Sysctls
from dsdvd.protocol.addresses import (
    Address,
    Prefix,
    family_of,
    format_address,
    format_prefix,
    make_destination,
)
from dsdvd.protocol.events import UNREACHABLE, NextHop
from dsdvd.protocol.router import Router

_NEEDS_RESTART = ("profile", "wire", "socket", "state_dir")
_RETRY_TIME = 2.0


class Daemon:
    """Implements `DaemonView`. `load` reads the config again."""

    def __init__(self, config: Config, load: Callable[[], Config], state: State) -> None:
        self.config = config
        self.started_at = time.monotonic()
        self._loop = loop = Loop(config, state)
        self._families, self._fib, self._kernel = loop.families, loop.fib, loop.kernel
        self._queue_device, self._on_link = loop.queue_device, loop.on_link
        self.counters, self.failure = loop.counters, loop.failure
        rejections = loop.rejections
        self.rejected, self.tolerated = rejections.rejected, rejections.tolerated
        self.duplicates = rejections.duplicates
        self.queue, self.on_link_hosts = self._queue_device.queue, self._fib.on_link
        self.reloaded = asyncio.Event()
        self._load = load
        self._state = state
        self._scanner = Interfaces()
        self._interfaces: dict[str, Interface] = {}
        self._mesh = MeshInterfaces(loop)
        self._sysctls = Sysctls(state.sysctls)
        self._said: set[object] = set()
        self._starting = True

    @property
    def routers(self) -> Mapping[int, Router]:
        return {number: family.router for number, family in self._families.items()}

    @property
    def queue_off(self) -> str | None:
        return self._queue_device.off

    @property
    def mesh_ranges(self) -> list[Prefix]:
        families = self._families.values()
        return sorted(prefix for family in families for prefix in family.plan.filter.ranges)

    @property
    def state_error(self) -> str | None:
        return self._state.error

    def interface_views(self) -> list[InterfaceView]:
        return self._mesh.views(self.config, self._interfaces)

    def kernel_view(self, prefix: Prefix) -> KernelView:
        return self._fib.view(prefix)

    def subscribe(self, listener: Callable[[DaemonEvent], None]) -> Callable[[], None]:
        return self._loop.subscribe(listener)

    async def start(self) -> None:
        inherited = bool(self._state.sysctls)
        try:
            await self._refresh()
        except Exception:
            if not inherited:  # Otherwise an earlier run's routes still depend on them.
                self._sysctls.apply({}, self._remember)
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

    def reload(self) -> None:
        notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            config = self._load()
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
        if (config.log_format, config.log_level) != (self.config.log_format, self.config.log_level):
            configure_logs(config.log_format, config.log_level)
        self.config = config
        self.counters["reloads"] += 1
        if 6 in self._families and not wants_ipv6(config, self._mesh_links()):
            self._loop.retire(6)
        self._kernel.move_to(slot_of(config))
        self._apply()
        self._loop.turn()
        self._loop.host_changed.set()
        self.reloaded.set()
        log.info("reloaded")
        self.notify_ready()

    def notify_ready(self) -> None:
        notify("READY=1", f"STATUS=Routing on {', '.join(self.config.interfaces)}")

    def withdraw(self) -> None:
        """Leaves the mesh, and the host as it was found."""
        self._loop.withdraw()
        self._sysctls.apply({}, self._remember)

    def close(self) -> None:
        self._loop.close()
        self._scanner.close()

    async def _refresh(self) -> None:
        self._interfaces = await self._scanner.scan()
        self._kernel.resync()
        self._apply()
        if tun := self._queue_device.tun:
            device = self._interfaces.get(tun.name)
            # IPv6 would refuse a device with a smaller MTU.
            mtu = max(1280, min((link.mtu for link in self._mesh_links()), default=1500))
            if device is None or not device.enabled or device.mtu != mtu:
                await self._scanner.bring_up(tun.index, mtu)
                self._interfaces = await self._scanner.scan()
                self._apply()

    def _mesh_links(self) -> list[Interface]:
        return [link for name in self.config.interfaces if (link := self._interfaces.get(name))]

    def _apply(self) -> None:
        config = self.config
        links = self._interfaces.values()
        # Once on, IPv6 stays on until a reload: an interface loses its addresses in every flap.
        ipv6 = 6 in self._families or wants_ipv6(config, self._mesh_links())
        plans = {n: make_plan(config, n, links, self._kernel.foreign) for n in (4, 6)[: 1 + ipv6]}
        self._loop.configure({link.mac for link in links}, log_routes=config.log_level == "debug")
        for number, plan in plans.items():
            if number not in self._families:
                self._add_family(number, plan)
        self._remember()
        self._set_sysctls(plans)
        self._mesh.update(config, self._interfaces, starting=self._starting)
        for number, plan in plans.items():
            self._families[number].configure(config, plan, time.monotonic())
        tun, captures = self._queue_device.configure(
            config.settings,
            {prefix: source for plan in plans.values() for prefix, source in plan.captures.items()},
            self._interfaces,
            addressed=any(plan.addresses for plan in plans.values()),
        )
        unserved = self._mesh.unserved(config, self._interfaces)
        captures = {p: source for p, source in captures.items() if family_of(p) not in unserved}
        guards = {prefix: kind for plan in plans.values() for prefix, kind in plan.guards.items()}
        self._fib.set_fallbacks(tun, captures, guards)
        if tun or self._queue_device.off:
            self._on_link.configure(self._kernel.foreign, captures)
        self._warn(plans)

    def _add_family(self, number: int, plan: Plan) -> None:
        """Takes over the routes of an earlier run, so that traffic through this node goes on."""
        now = time.monotonic()
        names = {link.index: link.name for link in self._mesh_links()}
        accepts, some_origin = plan.filter.accepts, 1
        adopted: dict[Prefix, NextHop] = {}
        for prefix, route in self._kernel.installed.items():
            if family_of(prefix) != number or prefix in plan.offered:
                continue
            if not (accepts(prefix) or accepts(make_destination(prefix, some_origin))):
                continue
            if route.kind == ROUTE_UNREACHABLE:
                adopted[prefix] = UNREACHABLE
            elif route.interface in names and route.gateway:
                adopted[prefix] = NextHop(names[route.interface], route.gateway)
            elif route.interface in names:
                self._on_link.admit(names[route.interface], prefix, now)
        if adopted:
            log.info("routes_adopted", count=len(adopted), family=f"IPv{number}")
        self._fib.update(adopted)
        sequence = self._state.first_sequence(number)
        self._state.reserve(number, sequence, now, force=True)
        self._loop.add_family(
            Family(number, self.config, plan, sequence, adopted, self._loop.rejections)
        )

    def _set_sysctls(self, plans: Mapping[int, Plan]) -> None:
        config = self.config
        wanted: dict[str, int] = {}
        for number, plan in plans.items():
            mesh = [
                link.name
                for link in self._mesh_links()
                if (config.options(link.name).ipv6 if number == 6 else binding_for(config, link, 4))
            ]
            if mesh or number == 6:
                attached = [i.name for i in self._interfaces.values() if i.index in plan.attached]
                wanted |= self._sysctls.plan(number, mesh, attached)
        errors = self._sysctls.apply(wanted, self._remember)
        if errors and self._is_news("sysctls"):
            log.error(
                "sysctls_not_set",
                wanted=" ".join(f"net/{key}={wanted[key]}" for key in errors if key in wanted),
                cause=next(iter(errors.values())).strerror,
                cure="make /proc/sys/net writable, or set these yourself",
            )

    def _remember(self) -> None:
        state, owners = self._state, self._kernel.owners
        if (state.sysctls, state.owners) != (self._sysctls.originals, owners):
            state.sysctls, state.owners = dict(self._sysctls.originals), set(owners)
            state.save()

    def _warn(self, plans: Mapping[int, Plan]) -> None:
        config = self.config
        if not config.keys and config.wire == "native" and self._is_news("no key"):
            log.warning(
                "no_key",
                cause="anyone in range can send this node routes",
                cure="make a key with 'dsdvctl keygen', and set key_file on every node",
            )
        if config.key_file_exposed and self._is_news(config.key_file):
            cause, cure = "other users can read or change it", "chmod o= it"
            log.warning("key_file_exposed", path=config.key_file, cause=cause, cure=cure)
        for plan in plans.values():
            for prefix in filter(self._is_news, plan.filter.ranges & plan.filter.shadowed):
                log.error(
                    "mesh_range_unusable",
                    prefix=format_prefix(prefix),
                    cause="another interface has the same subnet, or accept_deny names it",
                    cure="give the mesh a subnet of its own",
                )
        outside: set[Address] = set().union(*(plan.outside for plan in plans.values()))
        for address in filter(self._is_news, outside):
            log.warning(
                "address_outside_mesh",
                address=format_address(address),
                cause="it is not in mesh_prefix, so it is not advertised",
                cure="widen mesh_prefix if other nodes should reach it",
            )

    def _is_news(self, topic: object) -> bool:
        news = topic not in self._said
        self._said.add(topic)
        return news
