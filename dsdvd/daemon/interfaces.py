"""Follows the configured interfaces as they appear, flap and change address."""

import errno
from collections import Counter, defaultdict
from collections.abc import Mapping

from dsdvd.daemon.air.family import Family
from dsdvd.daemon.air.port import Binding, Port
from dsdvd.daemon.config.model import Config, StartError
from dsdvd.daemon.logs import log
from dsdvd.daemon.loop import Loop
from dsdvd.daemon.policy.plan import broadcast_of, routable_addresses
from dsdvd.daemon.views import InterfaceChanged, InterfaceState, InterfaceView
from dsdvd.linux.interfaces import Interface
from dsdvd.linux.sockets import BROADCAST, GROUP
from dsdvd.protocol.addresses import LINK_LOCAL, contains, format_address, is_link_local

_ADVICE = {
    "missing": "waiting for it to appear; 'ip link' lists the names",
    "down": "waiting for it to come up and join a cell",
    "no-address": "waiting for an address; add one with 'ip address add'",
}
_CURES = {
    errno.EADDRINUSE: "stop the other dsdvd, or whatever else has that port",
    errno.EACCES: "run as root, or grant CAP_NET_BIND_SERVICE",
}


def binding_for(config: Config, interface: Interface, family: int) -> Binding | None:
    """None if this family is switched off there, or has no address to send from."""
    if interface.port_of:
        return None
    if family == 6:
        local = [item.address for item in interface.addresses if contains(LINK_LOCAL, item.address)]
        if not local or not config.options(interface.name).ipv6:
            return None
        return Binding(interface.name, interface.index, min(local), GROUP)
    candidates = routable_addresses(config, interface, 4)
    if not candidates:
        return None
    inside = (i for i in candidates if any(contains(p, i.address) for p in config.mesh_prefix))
    chosen = next(inside, min(candidates, key=lambda item: is_link_local(item.address)))
    subnet_wide = config.wire == "ns3" and chosen.length < 31
    everyone = broadcast_of(chosen.network) if subnet_wide else BROADCAST
    return Binding(interface.name, interface.index, chosen.address, everyone)


class MeshInterfaces:
    def __init__(self, loop: Loop) -> None:
        self.errors: dict[str, str] = {}  # Why an interface's sockets would not open.
        self._loop, self._families = loop, loop.families
        self._counters: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._reported: dict[str, object] = {}

    def update(
        self, config: Config, interfaces: Mapping[str, Interface], *, starting: bool
    ) -> None:
        self.errors = {}
        for family in self._families.values():
            bindings = {
                name: binding_for(config, interfaces[name], family.number)
                for name in config.interfaces
                if name in interfaces and interfaces[name].running
            }
            for name, port in list(family.ports.items()):
                if port.binding != bindings.get(name):
                    self._loop.close_port(port)
            for name, binding in bindings.items():
                if binding and name not in family.ports:
                    self._open(family, binding, starting)
            for name, port in family.ports.items():
                options, link = config.options(name), interfaces[name]
                probed = family.router.probes_links and options.fast_liveness and bool(link.mac)
                port.configure(link.mtu, link.mac, options.bitrate * 1e6, fast_liveness=probed)
        # Not on a flap, or each would be worth a new burst.
        for name in self._loop.budgets.keys() - (interfaces.keys() & config.interfaces):
            del self._loop.budgets[name]
        self._loop.route_by_open_ports()
        self._report(config, interfaces)

    def views(self, config: Config, interfaces: Mapping[str, Interface]) -> list[InterfaceView]:
        return [self._view(config, name, interfaces.get(name)) for name in config.interfaces]

    def unmet(
        self, config: Config, interfaces: Mapping[str, Interface]
    ) -> dict[str, tuple[str, str]]:
        """Why each that does not route in full does not, and the cure."""
        found = {}
        for view in self.views(config, interfaces):
            if fault := self._fault(config, interfaces.get(view.name)):
                cause, _, cure = fault.rpartition("; ")
                found[f"interface {view.name}"] = cause, cure
            elif view.state != "up":
                found[f"interface {view.name}"] = view.state, _ADVICE[view.state]
        return found

    def unserved(self, config: Config, interfaces: Mapping[str, Interface]) -> set[int]:
        """Families with a live, addressed link that has no sockets, and so no way to find hosts."""
        return {
            number
            for number, family in self._families.items()
            for name in config.interfaces
            if name in interfaces and interfaces[name].running and name not in family.ports
            if routable_addresses(config, interfaces[name], number)
        }

    def _ports(self, name: str) -> list[Port]:
        families = self._families.values()
        return [family.ports[name] for family in families if name in family.ports]

    def _view(self, config: Config, name: str, interface: Interface | None) -> InterfaceView:
        ports = self._ports(name)
        state: InterfaceState = "up" if ports else "no-address"
        if interface is None or not interface.running:
            state = "down" if interface else "missing"
        elif (name in self.errors or interface.port_of) and not ports:
            state = "failed"
        return InterfaceView(
            name,
            state,
            interface.index if interface else None,
            interface.mtu if interface else None,
            tuple((item.address, item.length) for item in interface.addresses) if interface else (),
            tuple(port.family for port in ports),
            config.options(name).cost,
            any(port.fast_liveness for port in ports),
            self._fault(config, interface) or next((p.error for p in ports if p.error), None),
            self._counters[name],
            self._loop.budgets[name],
        )

    def _fault(self, config: Config, link: Interface | None) -> str | None:
        if link is None or not link.running:
            return None
        if link.port_of:
            return f"it is a port of {link.port_of}, which takes its frames; route on that instead"
        meant = config.ipv6 is True or routable_addresses(config, link, 6)
        wants_ipv6 = meant and 6 in self._families and config.options(link.name).ipv6
        if wants_ipv6 and not (link.tentative or binding_for(config, link, 6)):
            return "it has no link-local address, which IPv6 routing needs; see 'dsdvctl doctor'"
        return self.errors.get(link.name)

    def _open(self, family: Family, binding: Binding, starting: bool) -> None:
        counters = [self._counters[binding.name], self._loop.counters]
        try:
            self._loop.open_port(family, binding, counters)
        except OSError as error:
            cure = _CURES.get(error.errno or 0)
            hint = "raise net.core.optmem_max" if error.errno == errno.ENOMEM else "trying again"
            problem = (
                f"cannot open UDP port {family.node.codec.port} on {binding.name}: "
                f"{error.strerror}; {cure or hint}"
            )
            if starting and cure:
                raise StartError(problem) from None
            self.errors[binding.name] = problem

    def _report(self, config: Config, interfaces: Mapping[str, Interface]) -> None:
        reported, self._reported = self._reported, {}
        for view in self.views(config, interfaces):
            name, fault = view.name, self._fault(config, interfaces.get(view.name))
            addresses = " ".join(format_address(port.address) for port in self._ports(name))
            self._reported[name] = (view.state, addresses, fault)
            if self._reported[name] == reported.get(name):
                continue
            self._loop.publish(InterfaceChanged(name, view.state))
            if fault:
                log.error("interface_failed", interface=name, cause=fault)
            elif view.state == "up":
                log.info("interface_up", interface=name, address=addresses)
            else:
                advice = _ADVICE[view.state]
                log.warning("interface_waiting", interface=name, state=view.state, action=advice)
