"""What the host's own default routes are worth, and what becomes of the mesh's beside them."""

from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple

from dsdvd.daemon.config.model import Config
from dsdvd.daemon.policy.filter import Objection, is_default_like
from dsdvd.linux.interfaces import Interface
from dsdvd.linux.routes import MAIN_TABLE, THROW, UNICAST, Route
from dsdvd.linux.rules import EVERYTHING, FORWARDED, Rule, Selector
from dsdvd.protocol.addresses import Address, family_of, is_link_local, length_of


class Cause(StrEnum):
    """Programs see these words."""

    NO_ROUTE = "no-route"
    DIVERTED = "diverted"
    PENDING = "pending"
    LOOP = "loop"
    NO_ANSWER = "no-answer"
    PORTAL = "portal"


class Flaw(NamedTuple):
    cause: Cause
    reason: str


SILENT = Flaw(Cause.NO_ANSWER, "uplink_check gets no answer")
_PENDING = Flaw(Cause.PENDING, "its lease is new, and may be from a node of the mesh")


class Trial(NamedTuple):
    """What sending packets by the uplink has shown."""

    failure: Flaw | None = None  # Of `uplink_check`.
    loop: Flaw | None = None
    pending: bool = False  # A loop has yet to be ruled out.
    warning: str | None = None


class Path(NamedTuple):
    """The link and the router that carry the uplink, or the tunnel that is the uplink."""

    interface: str
    router: Address


@dataclass(frozen=True, slots=True)
class Uplink:
    interface: str | None
    flaw: Flaw | None
    routes: tuple[Route, ...]  # The main table's default routes that may lead somewhere,
    own: bool  # whether any of them leaves the mesh at this node,
    obstructed: bool  # and whether one that leads nowhere would beat the mesh's.
    exits: tuple[Route, ...]  # Those that the mesh's packets may take, in whatever table,
    leads_by: str | None  # and the interface of the best.
    checked_by: str | None  # None while there is nothing for `uplink_check` to try,
    path: Path | None  # or for the search for a loop.
    warning: str | None

    @property
    def cause(self) -> Cause | None:
        return self.flaw.cause if self.flaw else None

    @property
    def state(self) -> Literal["up", "down", "failed"]:
        """It is `failed` while the route is there and `uplink_check` gets no true answer."""
        if self.cause in (Cause.NO_ANSWER, Cause.PORTAL):
            return "failed"
        return "down" if self.flaw else "up"


class DefaultUse(NamedTuple):
    """With `transit`, the mesh's default route serves only those packets, from its own table."""

    objection: Objection | None = None
    transit: frozenset[Selector] = frozenset()


def find_uplink(
    config: Config,
    family: int,
    foreign: Sequence[Route],
    rules: Sequence[Rule],
    interfaces: Collection[Interface],
    mesh_nodes: Container[Address],
    trial: Trial,
) -> Uplink:
    """`foreign` has the routes of every family and table. `rules` are those that the mesh meets."""
    links = {link.index: link for link in interfaces}
    home = (MAIN_TABLE, config.kernel_table)
    defaults = [r for r in foreign if family_of(r.prefix) == family and is_default_like(r.prefix)]
    defaults.sort(key=lambda route: (route.dead, -length_of(route.prefix), route.slot.metric))
    main = [route for route in defaults if route.kind == UNICAST and route.slot.table in home]
    real = tuple(route for route in main if not _defect(route, links))
    own = any(route.gateway not in mesh_nodes for route in real)
    obstructed = any(
        route not in real and (length_of(route.prefix) or route.slot.metric <= config.kernel_metric)
        for route in main
    )
    rule, taken = _diversion(rules, defaults, home) or (None, main)
    exits = tuple(route for route in taken if route.kind == UNICAST and not _defect(route, links))
    link = links.get(taken[0].interface) if taken else None
    leads_by = link.name if link else None
    carrier = _carrier(config, taken[0], foreign, links) if taken else None
    by_rule = f", as rule {rule.priority} has it" if rule else ""

    flaw = None
    if rule and not (taken and taken[0].kind == UNICAST):
        flaw = Flaw(Cause.DIVERTED, f"the mesh's packets are refused{by_rule}")
    elif not taken:
        flaw = Flaw(Cause.NO_ROUTE, "there is no default route")
    elif config.uplink not in (None, leads_by):
        ways = f"{leads_by or 'several links'}, and not by {config.uplink}"
        flaw = Flaw(Cause.DIVERTED, f"the default route leads by {ways}{by_rule}")
    elif defect := _defect(taken[0], links):
        flaw = Flaw(Cause.NO_ROUTE, defect)
    # A VPN's routes outlast the link beneath it. A plain default may need none that we can see.
    elif carrier is None and (rule or length_of(taken[0].prefix)):
        flaw = Flaw(Cause.NO_ROUTE, f"{leads_by} is a tunnel, with no uplink to carry it")

    path, checked_by = None, None
    failure = trial.failure if config.uplink_check else None
    routed = carrier and carrier.gateway and family_of(carrier.prefix) == family
    beneath = links.get(carrier.interface) if carrier and routed else None
    if not flaw and carrier and beneath and config.announce_default == "if-uplink":
        path = Path(beneath.name, carrier.gateway)
        leased = any(i.dynamic and family_of(i.address) == 4 for i in beneath.addresses)
        flaw = trial.loop or (_PENDING if trial.pending and leased and not failure else None)
    if not flaw:
        checked_by = leads_by or ""
        if rule and rule.names_senders and not any(r.interface == taken[0].interface for r in real):
            # This host's own packets have no route by that link.
            checked_by = next((links[r.interface].name for r in real if r.interface in links), None)
        flaw = None if checked_by is None else failure
    if config.uplink != leads_by:  # The owner's firewall may steer the mesh past a VPN.
        exits = tuple(dict.fromkeys((*exits, *real)))
    name = config.uplink or leads_by
    return Uplink(
        name, flaw, real, own, obstructed, exits, leads_by, checked_by, path, trial.warning
    )


def _diversion(
    rules: Iterable[Rule], defaults: Sequence[Route], home: Container[int]
) -> tuple[Rule, list[Route]] | None:
    """The rule that keeps the mesh's packets from the main table's default routes, as a VPN's
    does, and the routes that they take instead.
    """
    for rule in rules:
        found = [route for route in defaults if rule.finds(route)]
        if found and rule.table in home:
            return None
        if rule.refuses or (found and found[0].kind != THROW):
            return rule, found
    return None


def _carrier(
    config: Config, route: Route, foreign: Iterable[Route], links: Mapping[int, Interface]
) -> Route | None:
    """The route itself; or for one into a tunnel, the best by which that can leave the mesh."""
    if not (route.interface in links and links[route.interface].tunnel):
        return route
    closed = {
        link.index for link in links.values() if link.tunnel or link.name in config.interfaces
    }
    ways = [
        way
        for way in foreign
        if way.kind == UNICAST and (way.gateway or is_default_like(way.prefix))
        if way.interface not in closed and not _defect(way, links)
    ]
    ways.sort(key=lambda way: (family_of(way.prefix), length_of(way.prefix), way.slot.metric))
    return ways[0] if ways else None


def _defect(route: Route, links: Mapping[int, Interface]) -> str:
    if (link := links.get(route.interface)) is None:
        return "its links have no carrier" if route.dead else ""
    if route.dead:
        return f"{link.name} has no carrier"
    family = family_of(route.prefix)
    sources = [route.source] if route.source else [item.address for item in link.addresses]
    sources = [address for address in sources if family_of(address) == family]
    routerless = link.arp and not route.gateway
    # An IPv6 router may well be reached by link-local addresses alone.
    if all(map(is_link_local, sources)) and (routerless or (sources and family == 4)):
        return f"{link.name} has no address from its network, as after DHCP has failed"
    return ""


def use_default(config: Config, uplink: Uplink, *, offering: bool) -> DefaultUse:
    if offering:
        return DefaultUse(Objection.GATEWAY)
    if uplink.state == "failed" and (config.accept_default or config.relay_default):
        # Not the node's own packets: the check may be wrong, and its owner logged in that way.
        return DefaultUse(transit=frozenset([FORWARDED]))
    if config.relay_default and (uplink.routes or not config.accept_default):
        return DefaultUse(transit=from_mesh(config))
    if not config.accept_default:
        return DefaultUse(Objection.OWN_UPLINK if uplink.own else Objection.NO_DEFAULT)
    if uplink.own:
        return DefaultUse(Objection.OWN_UPLINK)
    return DefaultUse(transit=frozenset([EVERYTHING] if uplink.obstructed else []))


def from_mesh(config: Config) -> frozenset[Selector]:
    return frozenset(map(Selector, (*config.to_mesh, *config.clients)))
