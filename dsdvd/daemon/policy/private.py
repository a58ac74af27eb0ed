"""This host's private routes, which it neither shares nor offers, and relayed packets skip.

A rule cannot tell a relayed packet from a reply to a container, or to a host behind our own NAT.
No such reply is due by an interface that does not forward, so its routes are closed to all. The
others are closed only to packets that the firewall has marked as relayed.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

from dsdvd.daemon.config.model import Config
from dsdvd.daemon.policy.filter import is_default_like, within
from dsdvd.daemon.policy.plan import Plan
from dsdvd.linux.interfaces import Interface
from dsdvd.linux.routes import MAIN_TABLE, UNICAST, Route
from dsdvd.protocol.addresses import Prefix, family_of, is_link_local, is_martian


class Private(NamedTuple):
    closed: frozenset[Prefix]
    closed_if_marked: frozenset[Prefix]
    open: frozenset[Prefix]  # Where the host's own tables apply, even inside a closed prefix.
    first_rule: int | None  # The priority of the first rule that leads to one of these routes.
    closed_default: bool  # Whether the main table's default route is closed too.


def find_private(
    config: Config,
    family: int,
    plan: Plan,
    foreign: Iterable[Route],
    interfaces: Iterable[Interface],
    forwards: Callable[[str], bool],
) -> Private:
    names = {link.index: link.name for link in interfaces}
    gateway = any(map(is_default_like, plan.offered))
    shared = {*config.to_mesh, *config.clients, "lo"}
    shared.update(names.get(route.interface, "") for route in plan.uplink.exits if gateway)
    public = {*plan.filter.ranges, *(one for one in plan.offered if not is_default_like(one))}
    home = (MAIN_TABLE, config.kernel_table)
    forwards = cache(forwards)  # It asks the kernel.

    def is_one_way(route: Route) -> bool:
        return route.interface in names and not forwards(names[route.interface])

    closed, doubtful, opened, priorities = set[Prefix](), set[Prefix](), set(public), []
    for route in foreign:
        prefix, at_home = route.prefix, route.slot.table in home
        if family_of(prefix) != family or is_martian(prefix) or is_link_local(prefix):
            continue
        rule = next((rule for rule in plan.rules if rule.finds(route)), None)
        # The main table's default routes are kept from relayed packets by the transit rules.
        if rule is None or (is_default_like(prefix) and (at_home or gateway)):
            continue
        meant = rule.names_senders and not at_home  # The owner sends the mesh that way.
        if meant or within(prefix, public) or names.get(route.interface) in shared:
            opened.add(prefix)
        elif route.kind != UNICAST:
            opened.update([] if is_default_like(prefix) else [prefix])
        else:
            (closed if is_one_way(route) else doubtful).add(prefix)
            priorities.append(rule.priority)
    exits = plan.uplink.exits
    own_default = bool(exits) and all(r.slot.table in home and is_one_way(r) for r in exits)
    return Private(
        frozenset(closed - doubtful - opened),
        frozenset(doubtful - opened),
        frozenset(opened),
        min(priorities, default=None),
        own_default and config.relay_default and not gateway,
    )
