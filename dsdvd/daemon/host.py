"""What the daemon changes on its host besides routes, and can put back: sysctls and rules."""

import socket
from collections.abc import Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING

from dsdvd.daemon.config.model import TUNNEL, Config
from dsdvd.daemon.interfaces import binding_for
from dsdvd.daemon.kernel.transit import BYPASS_TABLE, MARKED_TABLE
from dsdvd.daemon.logs import Notices
from dsdvd.daemon.loop import Loop
from dsdvd.daemon.policy.plan import Plan
from dsdvd.daemon.policy.uplink import from_mesh
from dsdvd.daemon.state import State
from dsdvd.linux.interfaces import Interface
from dsdvd.linux.rules import Rule
from dsdvd.linux.sysctls import Sysctls

if TYPE_CHECKING:
    from dsdvd.daemon.kernel.bypass import Bypass


class HostSettings:
    def __init__(self, loop: Loop, state: State, notices: Notices) -> None:
        self._loop, self._kernel, self._rules = loop, loop.kernel, loop.rules
        self._bypass: Bypass | None = None
        self._state, self._notices = state, notices
        self._sysctls = Sysctls(state.sysctls, state.indexes)
        self._protocols = {protocol for _, protocol in self._kernel.owners}

    def set_sysctls(
        self, config: Config, plans: Mapping[int, Plan], interfaces: Mapping[str, Interface]
    ) -> dict[int, set[int]]:
        """Returns, by family, the interfaces that should forward and cannot be made to."""
        self._follow_names()
        links = [interfaces[name] for name in config.interfaces if name in interfaces]
        wanted: dict[str, int] = {}
        forwarding: dict[int, list[str]] = {}
        for number, plan in plans.items():
            mesh = [
                link.name
                for link in links
                if (config.options(link.name).ipv6 if number == 6 else binding_for(config, link, 4))
            ]
            if mesh and config.private and TUNNEL in interfaces:
                mesh.append(TUNNEL)
            if mesh or number == 6:
                attached = [i.name for i in interfaces.values() if i.index in plan.attached]
                wanted |= self._sysctls.plan(number, mesh, attached)
                forwarding[number] = mesh + attached
        errors = self._sysctls.apply(wanted, self.remember)
        if unset := [key for key in errors if key in wanted]:
            self._notices.error(
                "sysctls_not_set",
                wanted=" ".join(f"net/{key}={wanted[key]}" for key in unset),
                cause=errors[unset[0]].strerror,
                cure="make /proc/sys/net writable, or set these yourself",
            )
        return {
            number: {interfaces[n].index for n in names if not self._sysctls.forwards(number, n)}
            for number, names in forwarding.items()
        }

    def read_rules(self, config: Config) -> list[Rule]:
        """Those that are not ours."""
        self._protocols.add(config.kernel_protocol)
        self._rules.read(self._protocols)
        return self._rules.foreign

    def set_rules(
        self, config: Config, plans: Mapping[int, Plan], links: Collection[Interface]
    ) -> bool:
        """Whether that worked. With `relay_default` they stay, so the route can move freely."""
        standing = from_mesh(config) if config.relay_default else frozenset()
        wanted = {number: plan.transit | standing for number, plan in plans.items()}
        bypassing = self._set_bypass(config, plans, links)
        if error := self._rules.set(wanted, config.kernel_protocol, bypassing):
            cure = "this kernel may lack policy routing, so no default route is passed on"
            self._notices.error("rules_not_set", cause=error, action=cure)
        return error is None

    def restore(self) -> None:
        self._follow_names()
        self._sysctls.apply({}, self.remember)
        self._rules.read(self._protocols)
        self._rules.set({}, self._kernel.slot.protocol)
        if self._bypass:
            self._bypass.clear(self._protocols)

    def remember(self) -> None:
        state, sysctls, owners = self._state, self._sysctls, self._kernel.owners
        named = {key.split("/")[2] for key in sysctls.originals}
        if "default" in named:  # The next run must tell which interfaces are new and inherited it.
            named.update(sysctls.indexes)
        indexes = {name: index for name, index in sysctls.indexes.items() if name in named}
        if (state.sysctls, state.indexes, state.owners) != (sysctls.originals, indexes, owners):
            state.sysctls, state.indexes = dict(sysctls.originals), indexes
            state.owners = set(owners)
            state.save()

    def _set_bypass(
        self, config: Config, plans: Mapping[int, Plan], links: Collection[Interface]
    ) -> list[Rule]:
        """Returns the rules that lead to its tables. A node with no use for it never loads it."""
        kernel = self._kernel
        kernel.watch_elsewhere = config.carries_default or bool(config.private)
        left = any(route.slot.table in (BYPASS_TABLE, MARKED_TABLE) for route in kernel.elsewhere)
        if not (config.carries_default or self._bypass or left):
            return []
        from dsdvd.daemon.kernel.bypass import Bypass
        from dsdvd.daemon.policy.private import find_private

        if self._bypass is None:
            self._bypass = Bypass(self._loop.writer, kernel)
            self._loop.on_written = self._bypass.follow
        routes = [*kernel.foreign, *kernel.elsewhere]
        private = {
            n: find_private(config, n, plan, routes, links, partial(self._sysctls.forwards, n))
            for n, plan in plans.items()
            if config.carries_default
        }
        self._bypass.set(private, self._protocols)
        return list(self._bypass.rules(from_mesh(config)))

    def _follow_names(self) -> None:
        """From the kernel, since the latest scan may be out of date."""
        self._sysctls.follow({name: index for index, name in socket.if_nameindex()})
