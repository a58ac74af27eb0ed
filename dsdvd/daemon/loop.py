"""The loop: news goes into the routers, and out come kernel routes and then datagrams.

Every callback ends in `turn`, and one timer stands for every deadline, so an idle node wakes only
to send or hear a hello.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from math import inf

from dsdvd.daemon.air.family import Family
from dsdvd.daemon.air.liveness import Liveness
from dsdvd.daemon.air.port import Binding, Port
from dsdvd.daemon.air.rejections import Rejections
from dsdvd.daemon.config.model import Config
from dsdvd.daemon.kernel.fib import Fib
from dsdvd.daemon.kernel.on_link import OnLinkHosts
from dsdvd.daemon.kernel.queue_device import QueueDevice
from dsdvd.daemon.kernel.transit import TransitRules
from dsdvd.daemon.logs import log
from dsdvd.daemon.slices import one_slice
from dsdvd.daemon.state import State
from dsdvd.daemon.views import DaemonEvent, GatewayChanged, RouteChanged
from dsdvd.linux import routes
from dsdvd.linux.neighbors import NeighborTable
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.sockets import LinkSocket
from dsdvd.protocol.addresses import (
    Address,
    Prefix,
    address_of,
    family_of,
    format_address,
    format_prefix,
)
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.events import UNREACHABLE, DuplicateAddress, Event, NeighborChanged, NextHop

_EVENTS_AT_ONCE = 16
_REPAIR_TIME = 0.5


def slot_of(config: Config) -> routes.Slot:
    return routes.Slot(config.kernel_table, config.kernel_protocol, config.kernel_metric)


class Loop:
    def __init__(self, config: Config, state: State) -> None:
        self._asyncio = asyncio.get_running_loop()
        self.families: dict[int, Family] = {}
        self.counters: Counter[str] = Counter()
        self.rejections = Rejections()
        self.budgets: defaultdict[str, Budget] = defaultdict(Budget)  # By interface.
        self._listeners: dict[Callable[[DaemonEvent], None], None] = {}
        self._own_macs: set[bytes] = set()
        self._log_routes = False
        self.host_changed = asyncio.Event()
        self.failure: asyncio.Future[Exception] = self._asyncio.create_future()
        self._state = state
        self.writer = Netlink()
        self._host_events = routes.open_host_events(self.writer)
        self._neighbors = NeighborTable()
        self._ports: dict[tuple[int, int], Port] = {}  # By family and interface index.
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._behind = False  # Work is left over, and the timer is due.
        self._events_lost = False
        self.fib = Fib(self.writer, slot_of(config), state.owners, self.counters, self._owns)
        self.rules = TransitRules(self.writer)
        self.on_written: Callable[[list[Prefix]], None] | None = None  # Before they are advertised.
        self.after_turn: Callable[[], None] | None = None
        self.kernel = self.fib.kernel
        self.queue_device = QueueDevice(
            self.fib, config.settings, self.counters, self._on_held, self.turn, self._mac_of
        )
        self._waiting = self.queue_device.queue.waiting
        self.on_link = OnLinkHosts(self.fib, self._neighbors, self.budgets, self._waiting)
        if config.private is True:  # Until the tunnel says otherwise.
            self.queue_device.detour = lambda packet, route: None
            self.on_link.may_seek = lambda address: False

    def start(self) -> None:
        self._asyncio.add_reader(self._host_events.socket, self._after, self._read_host_events)
        self._asyncio.add_reader(self._neighbors.socket, self._after, self._read_neighbors)
        self.turn()

    def close(self) -> None:
        self._arm(inf)
        for port in list(self._ports.values()):
            self.close_port(port)
        self.queue_device.close()
        self._asyncio.remove_reader(self._host_events.socket)
        self._asyncio.remove_reader(self._neighbors.socket)
        for resource in (self._host_events, self._neighbors, self.writer):
            resource.close()

    def configure(self, own_macs: set[bytes], *, log_routes: bool) -> None:
        self._own_macs, self._log_routes = own_macs, log_routes

    def subscribe(self, listener: Callable[[DaemonEvent], None]) -> Callable[[], None]:
        self._listeners[listener] = None
        return lambda: self._listeners.pop(listener, None)

    def route_by_open_ports(self) -> None:
        self.fib.set_interfaces({port.name: port.index for port in self._ports.values()})

    def add_family(self, family: Family) -> None:
        self.families[family.number] = family

    def open_port(self, family: Family, binding: Binding, counters: list[Counter[str]]) -> None:
        """Raises OSError."""
        name, index, address, _ = binding
        budget, udp_port, own = self.budgets[name], family.node.codec.port, NextHop(name, address)
        link = LinkSocket(*binding, udp_port)
        try:
            liveness = Liveness(own, index, family.node, budget, self._neighbors, self.turn)
        except OSError:
            link.socket.close()
            raise
        port = Port(binding, family.node, link, liveness, budget, counters)
        self._ports[port.family, port.index] = port
        family.add_port(port)
        self._neighbors.watch(self._ports)
        self._asyncio.add_reader(port.link.socket, self._after, family.read, port)
        self._asyncio.add_reader(liveness.probes.socket, self._after, self._read_answers, port)

    def close_port(self, port: Port) -> None:
        del self._ports[port.family, port.index]
        self.families[port.family].close_port(port.name, time.monotonic())

    def look_up(self, address: Address, mark: int = 0) -> routes.Route | None:
        return routes.look_up(self.writer, address, mark)

    def retire(self, number: int) -> None:
        """Says goodbye while this node still forwards, so that others can route round it first."""
        family, now = self.families[number], time.monotonic()
        family.router.shut_down(now)
        family.transmit(now, updates=True)
        self._take_routes(family)
        for port in list(family.ports.values()):
            self.close_port(port)
        del self.families[number]

    def withdraw(self) -> None:
        """Leaves the mesh and removes every route, however long that takes."""
        for number in list(self.families):
            self.retire(number)
        self.kernel.resync()
        self.fib.clear()
        while self.kernel.dirty:
            self._write_batch(time.monotonic())
        self.queue_device.close()

    def publish(self, event: DaemonEvent) -> None:
        for listener in list(self._listeners):
            try:
                listener(event)
            except Exception as error:  # A control client must not disturb routing.
                log.error("internal_error", exc_info=error)

    def turn(self) -> None:
        if self._behind:  # One slice of that work is enough for each round of callbacks.
            return
        try:
            self._turn(time.monotonic())
        except Exception as error:
            # With no timer armed the node would look alive and route nothing. Better to restart.
            if not self.failure.done():
                self.failure.set_result(error)

    def _after(self, read: Callable[..., object], *arguments: object) -> None:
        read(*arguments)
        self.turn()

    def _on_timer(self) -> None:
        self._timer_at, self._behind = inf, False
        self.turn()

    def _turn(self, now: float) -> None:
        kernel, queue_device, on_link = self.kernel, self.queue_device, self.on_link
        for port in self._ports.values():
            if self.families[port.family].node.awaits_answer(port.name):
                self._read_answers(port)  # If this process was held up, it may be waiting.
                now = time.monotonic()
        if now >= queue_device.due_at:
            queue_device.advance(now)
        if now >= on_link.due_at:
            on_link.advance(now)
        if now >= kernel.retry_at:
            kernel.retry(now)
        self._advance(now)
        if self._has_writes():
            self._write()
            now = time.monotonic()
        settled = not kernel.dirty
        writes_at = now if self._has_writes() else kernel.retry_at
        deadline = min(queue_device.due_at, on_link.due_at, writes_at)
        for family in self.families.values():
            self._state.reserve(family.number, family.router.view.sequence, now)
            for event in family.transmit(now, updates=settled):
                self._report(event, now)
            deadline = min(deadline, family.node.next_deadline(updates=settled))
        self._behind = deadline <= now
        self._arm(deadline)
        if self.after_turn:
            self.after_turn()

    def _has_writes(self) -> bool:
        kernel = self.kernel
        return bool(kernel.dirty or kernel.stale or kernel.blind or self._events_lost)

    def _write(self) -> None:
        kernel = self.kernel
        # Events first, so as not to replace a route that has just changed hands.
        ports = len(self._ports)
        drained = self._read_host_events()
        if len(self._ports) != ports:
            self._advance(time.monotonic())
        if not drained:
            return
        if kernel.blind and not kernel.resync_slice():
            return
        for now in one_slice():
            if not (kernel.dirty or kernel.stale):
                break
            self._write_batch(now)
        if kernel.out_of_step:
            self.host_changed.set()

    def _arm(self, deadline: float) -> None:
        if deadline != self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at = deadline
            self._timer = (
                self._asyncio.call_at(deadline, self._on_timer) if deadline < inf else None
            )

    def _advance(self, now: float) -> None:
        for family in self.families.values():
            family.node.advance(now)
            self._take_routes(family)

    def _take_routes(self, family: Family) -> None:
        if changes := family.node.take_routes():
            if self._listeners or self._log_routes:
                for prefix, hop in changes.items():
                    self._report_route(prefix, hop)
            self.fib.update(changes)
        if (gateway := family.router.view.gateway) != family.gateway:
            family.gateway = gateway
            log.info("gateway_changed", gateway=format_address(gateway) if gateway else "none")
            self.publish(GatewayChanged(family.number, gateway))

    def _write_batch(self, now: float) -> None:
        kernel = self.kernel
        prefixes = kernel.flush(now)
        if self.on_written:
            self.on_written(prefixes)
        for prefix in prefixes:
            if family := self.families.get(family_of(prefix)):
                family.router.set_refused(prefix, prefix in kernel.refused, now)
        if self._waiting:
            self.queue_device.release(prefixes)

    def _read_host_events(self) -> bool:
        """Whether none is left."""
        for _ in one_slice():
            messages, overflowed = self._host_events.read_undecoded(_EVENTS_AT_ONCE)
            self._events_lost |= overflowed
            for message in messages:
                self._on_host_event(routes.read_host_event(message))
            if len(messages) < _EVENTS_AT_ONCE:
                break
        else:
            return False
        if self._events_lost:  # The kernel goes on dropping them until the socket is empty.
            self.counters["netlink_overflows"] += 1
            log.info("netlink_overflow", action="reading the kernel's tables again")
            self.kernel.begin_resync(blind=True)
            self._events_lost = False
            self.host_changed.set()
        return True

    def _on_host_event(self, event: routes.HostEvent) -> None:
        if event.route:
            self.kernel.notice(event.route, deleted=event.deleted)
        elif event.link_down:
            for port in [p for p in self._ports.values() if p.index == event.link_down]:
                self.close_port(port)  # At once: a rescan could miss a short flap.
        if self.kernel.out_of_step or not event.is_route:
            self.host_changed.set()

    def _read_neighbors(self) -> None:
        events, overflowed = self._neighbors.read()
        if overflowed:
            self.counters["netlink_overflows"] += 1
        now = time.monotonic()
        for index, address, answered in events:
            if port := self._ports.get((family_of(address), index)):
                self.on_link.on_verdict(port.name, address, answered, now)

    def _read_answers(self, port: Port) -> None:
        if port.liveness.read_answers() - self._own_macs:
            self._report(DuplicateAddress(port.address, ours=True), time.monotonic())

    def _owns(self, hop: NextHop, address: Address) -> bool:
        family = self.families.get(family_of(address))
        return family is not None and family.router.belongs_to(hop, address)

    def _mac_of(self, index: int, address: Address) -> bytes | None:
        port = self._ports.get((family_of(address), index))
        heard = (
            self.families[port.family].node.mac_of(NextHop(port.name, address)) if port else None
        )
        return self._neighbors.mac_of(index, address) or heard

    def _on_held(self, address: Address, now: float) -> None:
        if family := self.families.get(family_of(address)):
            family.router.route_wanted(address, now)
            known = family.router.has_entry(address)
            self.on_link.seek(address, now, delay=_REPAIR_TIME if known else 0)

    def _report(self, event: Event, now: float) -> None:
        if isinstance(event, NeighborChanged):
            log.info(
                "neighbor_up" if event.up else "neighbor_down",
                neighbor=format_address(event.neighbor.address),
                interface=event.neighbor.interface,
                reason=event.reason,
            )
        elif isinstance(event, DuplicateAddress):
            if not self.rejections.duplicate(address_of(event.destination), event.ours, now):
                return
        else:
            log.warning("limit_reached", limit=event.limit, cure=f"raise max_{event.limit}")
        self.publish(event)

    def _report_route(self, prefix: Prefix, hop: NextHop | None) -> None:
        self.publish(RouteChanged(prefix, self.fib.mesh.get(prefix), hop))
        if not self._log_routes:
            return
        if hop is None or hop == UNREACHABLE:
            log.debug("route_lost", prefix=format_prefix(prefix))
        else:
            via = format_address(hop.address)
            log.debug("route_set", prefix=format_prefix(prefix), via=via, interface=hop.interface)
