"""What multicast changes on the mesh's own interfaces, in one address family."""

from collections.abc import Collection, Iterable, Sequence

from pyroute2.netlink.rtnl import RTM_DELQDISC, RTM_GETLINK, RTM_SETLINK, TC_H_CLSACT
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from dsdvd.daemon.multicast import filters, tc
from dsdvd.daemon.multicast.filters import EGRESS, INGRESS, Filter, Hook
from dsdvd.daemon.multicast.gate import MASKS, is_gate
from dsdvd.linux import routes
from dsdvd.linux.netlink import Netlink, request
from dsdvd.protocol.addresses import family_of
from dsdvd.wire.ports import COPIES, Group

_STATIC = 4  # The daemon would remove a route that had its own protocol number.


class Radios:
    """With `recheck`, a call also puts back what someone has removed."""

    def __init__(self, netlink: Netlink, family: int) -> None:
        self._netlink, self._family = netlink, family
        table = routes.MAIN_TABLE if family == 4 else routes.LOCAL_TABLE
        self._slot = routes.Slot(table, _STATIC, COPIES)
        self._taps: dict[int, Sequence[Filter]] = {}  # By interface. Empty if inherited.
        self._routes: set[routes.Route] = set()

    def inherit(self, indexes: Iterable[int], radios: Collection[int]) -> None:
        """A guard removes only filters, so `radios` may have a qdisc of ours without any."""
        tapped = (i for i in indexes if i in radios or filters.exist(self._netlink, self._hook(i)))
        self._taps = dict.fromkeys(tapped, ())
        found = filter(None, routes.dump_routes(self._netlink))
        ours = (route for route in found if route.slot == self._slot)
        self._routes = {route for route in ours if family_of(route.prefix) == self._family}

    def tap(self, radios: Sequence[int], taps: Sequence[Filter], gate: int, recheck: bool) -> None:
        """Has these filters take datagrams from these radios, and from no others."""
        for index in self._taps.keys() - set(radios):
            self._release(index)
        for index in radios:
            hook, before = self._hook(index), self._taps.get(index)
            if before != taps or (recheck and not filters.exist(self._netlink, hook)):
                # Only through a restart with the same groups can the gate stay open.
                if before or self._device_group(index) & MASKS[self._family] != gate:
                    self._set_gate(index, 0)
                tc.make_clsact(self._netlink, index)
                self._taps[index] = taps
                filters.replace(self._netlink, hook, taps)
            if gate:
                self._set_gate(index, gate)

    def route(self, groups: Iterable[Group], radio: int, recheck: bool) -> None:
        """A program that names no interface would otherwise use the uplink, or fail."""
        kept = {routes.Route(g.address, self._slot, interface=radio) for g in groups if not g.port}
        self._netlink.write([routes.delete_request(route) for route in self._routes - kept])
        added = kept if recheck else kept - self._routes
        self._netlink.write([routes.add_request(route, replace=False) for route in added])
        self._routes = kept

    def clear(self) -> None:
        self.tap((), (), 0, recheck=False)
        self.route((), 0, recheck=False)

    def _release(self, index: int) -> None:
        self._set_gate(index, 0)
        filters.remove(self._netlink, self._hook(index))
        hooks = (Hook(index, parent, 0) for parent in (INGRESS, EGRESS))
        if not any(filters.exist(self._netlink, hook, anyones=True) for hook in hooks):
            self._netlink.write([tc.message(RTM_DELQDISC, 0, index, 0, TC_H_CLSACT, "clsact")])
        del self._taps[index]

    def _hook(self, index: int) -> Hook:
        return Hook(index, EGRESS, self._family)

    def _device_group(self, index: int) -> int:
        link = self._netlink.get(request(ifinfmsg(), RTM_GETLINK, index=index))
        return link.get_attr("IFLA_GROUP") if link else 0

    def _set_gate(self, index: int, gate: int) -> None:
        """A device group of the owner's stays, unless a gate must take its place."""
        old = self._device_group(index)
        new = old & ~MASKS[self._family] | gate
        if new != old and (gate or is_gate(self._family, old)):
            attrs = [("IFLA_GROUP", new)]
            self._netlink.write([request(ifinfmsg(), RTM_SETLINK, index=index, attrs=attrs)])
