"""The packet queue at work: catches packets with no route, and sends them on or answers them."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from math import inf

from dsdvd.daemon.kernel.fib import Fib
from dsdvd.daemon.logs import log
from dsdvd.daemon.slices import one_slice
from dsdvd.linux.interfaces import Interface
from dsdvd.linux.packets import endpoints, host_unreachable
from dsdvd.linux.routes import Route
from dsdvd.linux.tun import Tun
from dsdvd.protocol.addresses import Address, Prefix, contains, is_host, is_martian
from dsdvd.protocol.queue import PacketQueue
from dsdvd.protocol.settings import Settings

NO_TUN = "routing works; to queue packets too, allow /dev/net/tun (modprobe tun)"


class QueueDevice:
    """`on_held` is told of each destination that packets wait for, and `after_read` of each batch.

    `mac_of` takes an interface's index and a next hop.
    """

    def __init__(
        self,
        fib: Fib,
        settings: Settings,
        counters: Counter[str],
        on_held: Callable[[Address, float], None],
        after_read: Callable[[], None],
        mac_of: Callable[[int, Address], bytes | None],
    ) -> None:
        self.queue: PacketQueue[bytes] = PacketQueue(settings)
        self.tun: Tun | None = None
        self.off: str | None = None
        self.lacks_device = False
        self.due_at = inf
        # On a private node: the way that a packet takes in place of its route, or None to wait.
        self.detour: Callable[[bytes, Route], Route | None] = lambda packet, route: route
        self._fib = fib
        self._counters = counters
        self._on_held = on_held
        self._after_read = after_read
        self._mac_of = cache(mac_of)  # For one batch of packets, as it asks the kernel.
        self._expired: deque[bytes] = deque()  # Their senders have yet to be told.
        self._captures: Mapping[Prefix, Address] = {}
        self._links: dict[int, Interface] = {}
        self._loop = asyncio.get_running_loop()

    def configure(
        self,
        settings: Settings,
        captures: Mapping[Prefix, Address],
        interfaces: Mapping[str, Interface],
        *,
        addressed: bool,
    ) -> tuple[int, Mapping[Prefix, Address]]:
        """Returns the device and the prefixes to route to it; none until the device is up."""
        self.queue.settings, self._captures = settings, captures
        self._links = {link.index: link for link in interfaces.values()}
        self.due_at = min(self.due_at, self.queue.next_deadline())
        off = cure = None
        if not settings.queue:
            off = "queue = false"
            self.close()
        elif not addressed:
            off = "no mesh interface has an address yet"
        elif not captures:
            off = "the mesh has no address range of its own"
            cure = "routing works; set mesh_prefix to queue packets too"
        elif self.tun is None:
            try:
                self.tun = Tun()
                self._loop.add_reader(self.tun.fd, self._on_readable)
            except OSError as error:
                off = f"no TUN device: {error.strerror}"
                cure = NO_TUN
        if cure and off != self.off:
            log.warning("queue_off", cause=off, cure=cure)
        self.off, self.lacks_device = off, cure is NO_TUN
        device = interfaces.get(self.tun.name) if self.tun else None
        return (device.index, captures) if device and device.enabled else (0, {})

    def close(self) -> None:
        if self.tun is not None:
            self._loop.remove_reader(self.tun.fd)
            self.tun.close()
            self.tun = None

    def release(self, prefixes: Iterable[Prefix]) -> None:
        """The kernel's routes for these have changed."""
        waiting = self.queue.waiting
        hosts = [prefix for prefix in prefixes if prefix in waiting or not is_host(prefix)]
        self._mac_of.cache_clear()
        for address in hosts if all(map(is_host, hosts)) else list(waiting):
            if route := self._fib.route_for(address):
                for packet in self.queue.release(address):
                    if not self._forward(packet, address, route):
                        self.queue.add(address, packet, len(packet), time.monotonic())
        if hosts:
            self._read()  # Those still in the device come next, before newer ones overtake.

    def advance(self, now: float) -> None:
        if not self._expired:
            self._expired.extend(self.queue.expire(now))
        for _ in one_slice():
            if not self._expired:
                break
            packet = self._expired.popleft()
            self._counters["queue_expired"] += 1
            source, destination = endpoints(packet) or (0, 0)
            ours = next((a for p, a in self._captures.items() if contains(p, destination)), 0)
            if ours and not is_martian(source) and (error := host_unreachable(packet, ours)):
                self._send(error, source, "unreachables_sent")
        self.due_at = now if self._expired else self.queue.next_deadline()

    def _on_readable(self) -> None:
        self._read()
        self._after_read()

    def _read(self) -> None:
        wanted = set()
        self._mac_of.cache_clear()
        for now in one_slice():
            try:
                packet = self.tun.read() if self.tun else None
            except OSError:
                self.close()  # Someone has deleted the device; that event will make a new one.
                break
            if packet is None:
                break
            destination = (endpoints(packet) or (0, 0))[1]
            if is_martian(destination):
                continue  # The device's own multicast chatter.
            route = self._fib.route_for(destination)
            if route and self._forward(packet, destination, route):
                continue
            if self.queue.add(destination, packet, len(packet), now):
                self._counters["queue_held"] += 1
                self.due_at = min(self.due_at, now + self.queue.settings.queue_time)
            else:
                self._counters["queue_refused"] += 1
            # Even if it was refused: a full queue must not hide a host.
            if not route and destination not in wanted:
                wanted.add(destination)
                self._on_held(destination, now)

    def _forward(self, packet: bytes, to: Address, route: Route) -> bool:
        """False if it must wait."""
        if (way := self.detour(packet, route)) is None:
            return False
        link = self._links.get(way.interface)
        mac = self._mac_of(way.interface, way.gateway or to) if link and link.arp else b""
        self._send(packet, to, "queue_released", link, mac)
        return True

    def _send(
        self,
        packet: bytes,
        to: Address,
        counter: str,
        link: Interface | None = None,
        mac: bytes | None = None,
    ) -> None:
        if self.tun is None:
            return
        try:
            if link and mac is not None:
                self.tun.frames.send(packet, link.name, mac)
            else:  # The kernel finds the next hop, though its NAT may take this for a new flow.
                self.tun.send(packet, to, link.index if link else 0)
            self._counters[counter] += 1
        except OSError:
            self._counters["queue_send_errors"] += 1
