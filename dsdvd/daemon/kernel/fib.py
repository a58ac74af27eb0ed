"""The one route per prefix that this daemon wants in the kernel, from all its sources.

In order of precedence: the routers' choices, hosts found on a link, the queue's catch-all routes,
and routes that keep a lost or local prefix from falling to a shorter mesh route.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from dsdvd.daemon.kernel.reconciler import Reconciler
from dsdvd.daemon.kernel.transit import TRANSIT_TABLE
from dsdvd.daemon.policy.filter import is_default_like
from dsdvd.daemon.views import KernelView
from dsdvd.linux.interfaces import Assigned
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.routes import ROUTE_UNREACHABLE, UNICAST, Route, Slot
from dsdvd.protocol.addresses import (
    Address,
    Prefix,
    address_of,
    contains,
    family_of,
    is_host,
    is_link_local,
    length_of,
    network_of,
)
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
        owns: Callable[[NextHop, Address], bool],
    ) -> None:
        """`owns` says whether an address is that neighbour's own."""
        self.kernel = Reconciler(netlink, slot, owners, self._wanted, counters, self._leads_alike)
        self.mesh: dict[Prefix, NextHop] = {}
        self.on_link: dict[Address, str] = {}
        self.indexes: Mapping[str, int] = {}
        self._held: set[Prefix] = set()
        self._lengths: set[int] = set()  # Of every network that has had a route or a capture.
        self.tun = 0
        self.captures: Mapping[Prefix, Address] = {}
        self.in_clear: set[Prefix] = set()  # What a private node reaches outside its tunnel.
        self._tunnel: int | None = None
        self._guards: Mapping[Prefix, int] = {}
        self._owns = owns
        self._sources: Mapping[tuple[str, int], Sequence[Assigned]] = {}
        self._in_transit: Collection[int] = ()
        self._point_to_point: Collection[int] = ()
        self._mesh_gateways: set[Address] = set()
        self._other_gateways: set[Address] = set()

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
                    if prefix in self._other_gateways or hop.address in self._other_gateways:
                        self.kernel.out_of_step = True  # So that the host is looked at again.
            if not is_host(prefix):
                self._lengths.add(length_of(prefix))
                networks_changed = True
        if networks_changed:
            self.kernel.mark(self._held)
        self.kernel.mark_changed(changes)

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

    def set_host(
        self,
        sources: Mapping[tuple[str, int], Sequence[Assigned]],
        in_transit: Collection[int],
        point_to_point: Collection[int],
    ) -> None:
        """Source addresses by interface and family; the families whose default route is kept in
        the transit table; and the interfaces that lead to one host only.
        """
        if (in_transit, point_to_point) != (self._in_transit, self._point_to_point):
            self.kernel.mark(self.mesh)
        elif sources != self._sources:
            self.kernel.mark_stale(self.mesh)
        self._sources, self._in_transit, self._point_to_point = sources, in_transit, point_to_point

    def set_tunnel(self, index: int | None) -> None:
        """The interface that routes to networks lead into: 0 while it is missing, and None if
        they take the radio. Routes to nodes always do, as they carry the tunnel.
        """
        if index != self._tunnel:
            self._tunnel = index
            self.kernel.mark(prefix for prefix in self.mesh if not is_host(prefix))

    def set_in_clear(self, prefixes: set[Prefix]) -> None:
        self.kernel.mark(prefixes ^ self.in_clear)
        self.in_clear = prefixes

    def by_radio(self, prefix: Prefix) -> Route | None:
        """The route that the router has chosen."""
        if not (hop := self.mesh.get(prefix)) or not (index := self.indexes.get(hop.interface)):
            return None
        slot, source = self._slot(prefix), self._source(prefix, hop)
        return Route(prefix, slot, UNICAST, index, hop.address, source)

    def mesh_gateways(self) -> set[Address]:
        """The gateways of others' routes that have been seen to be nodes of the mesh."""
        gateways = {route.gateway for route in self.kernel.foreign} - {0}
        self._mesh_gateways &= gateways
        if unknown := gateways - self._mesh_gateways:
            ours = [route for route in self.kernel.installed.values() if route.gateway]
            if met := unknown.intersection(a for r in ours for a in (r.prefix, r.gateway)):
                self._mesh_gateways |= met
                self.kernel.mark(self.kernel.refused)
        self._other_gateways = gateways - self._mesh_gateways
        return self._mesh_gateways

    def set_fallbacks(
        self, tun: int, captures: Mapping[Prefix, Address], guards: Mapping[Prefix, int]
    ) -> None:
        if (tun, captures, guards) != (self.tun, self.captures, self._guards):
            self.kernel.mark([*captures, *guards, *self._held, *self.captures, *self._guards])
            self.tun, self.captures, self._guards = tun, captures, guards
            self._lengths.update(map(length_of, captures))

    def clear(self) -> None:
        self.update(dict.fromkeys(self.mesh))
        self.on_link.clear()
        self.set_fallbacks(0, {}, {})
        self.kernel.mark(self.kernel.installed)

    def route_for(self, address: Address) -> Route | None:
        """The route of ours that takes this address to a link."""
        for prefix in (address, *self._covering(address)):
            if route := self.kernel.installed.get(prefix) or self.kernel.stand_ins.get(prefix):
                return route if route.interface not in (0, self.tun) else None
        return None

    def view(self, prefix: Prefix) -> KernelView:
        if refusal := self.kernel.refused.get(prefix):
            return KernelView("refused", refusal.error)
        if prefix in self.kernel.stand_ins and prefix in self.mesh:
            return _INSTALLED
        route = self.kernel.installed.get(prefix)
        waiting = prefix in self.kernel.dirty or prefix in self.kernel.stale
        if waiting and route != self._wanted(prefix):
            return _PENDING
        if route is None or route.interface == self.tun != 0:
            return KernelView("queued" if route or prefix in self._held else "absent")
        if route.kind != UNICAST:
            return KernelView("held")
        return _INSTALLED if route.gateway else KernelView("absent")

    def _slot(self, prefix: Prefix) -> Slot:
        if family_of(prefix) in self._in_transit and is_default_like(prefix):
            return self.kernel.slot._replace(table=TRANSIT_TABLE)
        return self.kernel.slot

    def _wanted(self, prefix: Prefix) -> Route | None:
        if route := self.by_radio(prefix):
            if self._tunnel is None or is_host(prefix) or prefix in self.in_clear:
                return route
            if self._tunnel:  # It keeps the next hop, which a restart then adopts.
                return route._replace(interface=self._tunnel)
            return Route(prefix, route.slot, ROUTE_UNREACHABLE)
        slot, hop = self._slot(prefix), self.mesh.get(prefix)
        if index := self.indexes.get(name := self.on_link.get(prefix, "")):
            return Route(prefix, slot, UNICAST, index, 0, self._source(prefix, NextHop(name, 0)))
        if prefix in self.captures:
            return Route(prefix, slot, UNICAST, self.tun, source=self.captures[prefix])
        if prefix in self._guards:
            return Route(prefix, slot, self._guards[prefix])
        if hop == UNREACHABLE and not self._falls_to_queue(prefix):
            return Route(prefix, slot, ROUTE_UNREACHABLE)
        return None

    def _source(self, prefix: Prefix, hop: NextHop) -> Address:
        sources = self._sources.get((hop.interface, family_of(prefix)), ())
        for near in (prefix, hop.address) if len(sources) > 1 else ():
            for source in sources:
                if contains(source.network, near) and not is_link_local(source.address):
                    return source.address
        return sources[0].address if sources else 0

    def _leads_alike(self, theirs: Route, ours: Route) -> bool:
        if theirs.dead or not ours.interface or theirs.interface != ours.interface:
            return False
        if theirs.gateway == ours.gateway or ours.interface in self._point_to_point:
            return True
        hop = self.mesh.get(ours.prefix)
        return hop is not None and self._owns(hop, theirs.gateway or ours.prefix)

    def _falls_to_queue(self, prefix: Prefix) -> bool:
        for shorter in self._covering(prefix):
            if self.mesh.get(shorter, UNREACHABLE) != UNREACHABLE:
                return False
            if shorter in self.captures:
                return True
        return False

    def _covering(self, prefix: Prefix) -> list[Prefix]:
        """Longest first."""
        lengths = sorted((n for n in self._lengths if n < length_of(prefix)), reverse=True)
        return [network_of(address_of(prefix), length) for length in lengths]
