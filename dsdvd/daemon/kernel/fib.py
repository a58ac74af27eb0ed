"""The one route per prefix that this daemon wants in the kernel, from all its sources.

In order of precedence: the routers' choices, hosts found on a link, the queue's catch-all routes,
and routes that keep a lost or local prefix from falling to a shorter mesh route.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

from dsdvd.daemon.kernel.reconciler import Reconciler
from dsdvd.daemon.views import KernelView
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.routes import ROUTE_UNREACHABLE, UNICAST, Route, Slot
from dsdvd.protocol.addresses import Address, Prefix, address_of, is_host, length_of, network_of
from dsdvd.protocol.events import UNREACHABLE, NextHop

# Made once, since a status report asks about every route.
_PENDING, _INSTALLED = KernelView("pending"), KernelView("installed")


class Fib:
    def __init__(
        self,
        netlink: Netlink,
        slot: Slot,
        owners: Iterable[tuple[int, int]],
        counters: Counter[str],
    ) -> None:
        self.kernel = Reconciler(netlink, slot, owners, self._wanted, counters)
        self.mesh: dict[Prefix, NextHop] = {}
        self.on_link: dict[Address, str] = {}
        self.indexes: Mapping[str, int] = {}
        self._held: set[Prefix] = set()
        self._lengths: set[int] = set()  # Of every network that has had a route or a capture.
        self._tun = 0
        self._captures: Mapping[Prefix, Address] = {}
        self._guards: Mapping[Prefix, int] = {}

    def update(self, changes: Mapping[Prefix, NextHop | None]) -> None:
        networks_changed = False
        for prefix, hop in changes.items():
            self._held.discard(prefix)
            if hop is None:
                self.mesh.pop(prefix, None)
            else:
                self.mesh[prefix] = hop
                if hop == UNREACHABLE:
                    self._held.add(prefix)
                else:
                    self.on_link.pop(prefix, None)
            if not is_host(prefix):
                self._lengths.add(length_of(prefix))
                networks_changed = True
        if networks_changed:
            self.kernel.mark(self._held)
        self.kernel.mark(changes)

    def set_on_link(self, address: Address, interface: str | None) -> None:
        if interface is None:
            self.on_link.pop(address, None)
        else:
            self.on_link[address] = interface
        self.kernel.mark([address])

    def set_interfaces(self, indexes: Mapping[str, int]) -> None:
        if indexes != self.indexes:
            self.indexes = indexes
            self.kernel.mark([*self.mesh, *self.on_link])

    def set_fallbacks(
        self, tun: int, captures: Mapping[Prefix, Address], guards: Mapping[Prefix, int]
    ) -> None:
        if (tun, captures, guards) != (self._tun, self._captures, self._guards):
            self.kernel.mark([*captures, *guards, *self._held, *self._captures, *self._guards])
            self._tun, self._captures, self._guards = tun, captures, guards
            self._lengths.update(map(length_of, captures))

    def clear(self) -> None:
        self.update(dict.fromkeys(self.mesh))
        self.on_link.clear()
        self.set_fallbacks(0, {}, {})
        self.kernel.mark(self.kernel.installed)

    def interface_for(self, address: Address) -> int:
        """The index of the interface that our installed routes send this address to, or 0."""
        for prefix in (address, *self._covering(address)):
            if route := self.kernel.installed.get(prefix):
                return 0 if route.interface == self._tun else route.interface
        return 0

    def view(self, prefix: Prefix) -> KernelView:
        if refusal := self.kernel.refused.get(prefix):
            return KernelView("refused", refusal.error)
        route = self.kernel.installed.get(prefix)
        if prefix in self.kernel.dirty and route != self._wanted(prefix):
            return _PENDING
        if route is None or route.interface == self._tun != 0:
            return KernelView("queued" if route or prefix in self._held else "absent")
        if route.kind != UNICAST:
            return KernelView("held")
        return _INSTALLED if route.gateway else KernelView("absent")

    def _wanted(self, prefix: Prefix) -> Route | None:
        slot = self.kernel.slot
        hop = self.mesh.get(prefix)
        if hop and (index := self.indexes.get(hop.interface)):
            return Route(prefix, slot, UNICAST, index, hop.address)
        if index := self.indexes.get(self.on_link.get(prefix, "")):
            return Route(prefix, slot, UNICAST, index)
        if prefix in self._captures:
            return Route(prefix, slot, UNICAST, self._tun, source=self._captures[prefix])
        if prefix in self._guards:
            return Route(prefix, slot, self._guards[prefix])
        if hop == UNREACHABLE and not self._falls_to_queue(prefix):
            return Route(prefix, slot, ROUTE_UNREACHABLE)
        return None

    def _falls_to_queue(self, prefix: Prefix) -> bool:
        for shorter in self._covering(prefix):
            if self.mesh.get(shorter, UNREACHABLE) != UNREACHABLE:
                return False
            if shorter in self._captures:
                return True
        return False

    def _covering(self, prefix: Prefix) -> list[Prefix]:
        """Longest first."""
        lengths = sorted((n for n in self._lengths if n < length_of(prefix)), reverse=True)
        return [network_of(address_of(prefix), length) for length in lengths]
