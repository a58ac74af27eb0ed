"""The rules and tables that send packets for other nodes into the tunnel.

A node has one address, inside the tunnel and outside it. The router's routes stay where they are,
and serve what bears `OUTSIDE_MARK` or came by a radio. All else meets `TUNNEL_TABLE` first. Routes
to offered networks need none of this: the `Fib` leads them into the tunnel itself.
"""

import asyncio
import os
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from pyroute2.netlink.rtnl.fibmsg import FR_ACT_GOTO, FR_ACT_NOP

from dsdvd.daemon.config.model import CLEAR_TABLE, TUNNEL_TABLE, TUNNEL_TABLES
from dsdvd.daemon.kernel.transit import BYPASS_PRIORITY
from dsdvd.daemon.tasks import TaskError
from dsdvd.linux.netlink import Message, Netlink
from dsdvd.linux.routes import Route, add_request, delete_request
from dsdvd.linux.rules import EVERYTHING, Rule, Selector, dump_rules, rule_request
from dsdvd.members.layout import OUTSIDE_MARK
from dsdvd.protocol.addresses import length_of

_STEPS = 4
_BATCH = 16


class Way(NamedTuple):
    route: Route
    mtu: int = 0


class Steering:
    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self._written: dict[object, Way] = {}

    def set_rules(
        self, families: Collection[int], radios: Collection[str], protocol: int, *, optional: bool
    ) -> None:
        """Before all others: a VPN's would find the router's routes first. Raises OSError."""
        found, wanted = dump_rules(self._netlink), list[Rule]()
        ours = [rule for rule in found if rule.table in TUNNEL_TABLES]
        for family in families:
            others = (r.priority for r in found if r.family == family and r not in ours)
            first = max(1, min([BYPASS_PRIORITY, *filter(None, others)]) - _STEPS)
            wanted += _rules(Rule(family, first, EVERYTHING, 0, protocol), radios, optional)
        stale = sorted((rule for rule in ours if rule not in wanted), key=lambda rule: rule.action)
        for rules, add in (([rule for rule in wanted if rule not in ours], True), (stale, False)):
            errors = self._netlink.write([rule_request(rule, add=add) for rule in rules])
            if errors and add:
                cause = f"the kernel refuses its rules: {os.strerror(min(errors.values()))}"
                raise TaskError(cause, "use a kernel with policy routing", "tunnel_off")

    def take_stock(self, routes: Iterable[Route]) -> None:
        """From a dump that may be older than our last write, so what differs is written again."""
        found = {_place(route): route for route in routes if route.slot.table in TUNNEL_TABLES}
        for place in found.keys() | self._written.keys():
            if (way := self._written.get(place)) is None or way.route != found.get(place):
                self._written[place] = Way(way.route if way else found[place], mtu=-1)

    async def set_routes(self, ways: Iterable[Way]) -> None:
        """Of two for one place, the later counts."""
        wanted = {_place(way.route): way for way in ways}
        new = [way for place, way in wanted.items() if self._written.get(place) != way]
        new.sort(key=lambda way: (-length_of(way.route.prefix), way.route.slot.metric))
        for at in range(0, len(new), _BATCH):
            batch = new[at : at + _BATCH]
            errors = self._netlink.write([_add_request(way) for way in batch])
            self._written |= {_place(w.route): w for n, w in enumerate(batch) if n not in errors}
            await asyncio.sleep(0)
        for place in self._written.keys() - wanted.keys():
            self._netlink.write([delete_request(self._written.pop(place).route)])


def _rules(base: Rule, radios: Collection[str], optional: bool) -> Iterator[Rule]:
    """In the order in which they are safe to add. Each names a table of ours, as its mark."""
    first, end = base.priority, base.priority + _STEPS - 1
    skip = base._replace(priority=first + 1, table=TUNNEL_TABLE, action=FR_ACT_GOTO, goto=end)
    yield base._replace(priority=end, table=TUNNEL_TABLE, action=FR_ACT_NOP)
    yield skip._replace(selector=Selector(mark=OUTSIDE_MARK))
    for radio in radios:
        yield skip._replace(selector=Selector(radio))
        if optional:
            yield base._replace(selector=Selector(radio), table=CLEAR_TABLE)
    yield base._replace(priority=first + 2, table=TUNNEL_TABLE)


def _place(route: Route) -> object:
    return route.slot.table, route.prefix, route.slot.metric


def _add_request(way: Way) -> Message:
    message = add_request(way.route, replace=True)
    if way.mtu:
        message["attrs"].append(("RTA_METRICS", {"attrs": [("RTAX_MTU", way.mtu)]}))
    return message
