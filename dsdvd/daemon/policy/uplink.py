"""What the host's own default routes are worth, and what becomes of the mesh's beside them."""

from collections.abc import Collection, Container, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dsdvd.daemon.config.model import Config
from dsdvd.daemon.policy.filter import Objection, is_default_like
from dsdvd.linux.interfaces import Interface
from dsdvd.linux.routes import UNICAST, Route
from dsdvd.linux.rules import EVERYTHING, FORWARDED, Selector
from dsdvd.protocol.addresses import Address, family_of, is_link_local, length_of


@dataclass(frozen=True, slots=True)
class Uplink:
    """It is `failed` while the route is there and `uplink_check` gets no answer."""

    state: Literal["up", "down", "failed"]
    interface: str | None
    reason: str | None
    routes: tuple[Route, ...]  # Default routes that may lead somewhere,
    own: bool  # whether any of them leaves the mesh at this node,
    obstructed: bool  # and whether one that leads nowhere would beat the mesh's.


class DefaultUse(NamedTuple):
    """With `transit`, the mesh's default route serves only those packets, from its own table."""

    objection: Objection | None = None
    transit: frozenset[Selector] = frozenset()


def find_uplink(
    config: Config,
    routes: Iterable[Route],
    interfaces: Collection[Interface],
    mesh_nodes: Container[Address],
    *,
    failed: bool,
) -> Uplink:
    links = {link.index: link for link in interfaces}
    defaults = [
        route for route in routes if route.kind == UNICAST and is_default_like(route.prefix)
    ]
    defaults.sort(key=lambda route: (route.dead, -length_of(route.prefix), route.slot.metric))
    flaws = {route: _flaw(route, links.get(route.interface)) for route in defaults}
    real = tuple(route for route in defaults if not flaws[route])
    own = any(route.gateway not in mesh_nodes for route in real)
    obstructed = any(
        flaw and (length_of(route.prefix) or route.slot.metric <= config.kernel_metric)
        for route, flaw in flaws.items()
    )
    name, reason = config.uplink, "there is no default route"
    if defaults:
        link = links.get(defaults[0].interface)
        found = link.name if link else None
        name, reason = name or found, flaws[defaults[0]]
        if found != name:
            reason = f"the default route leads by {found or 'several links'}, and not by {name}"
    if failed and not reason:
        return Uplink("failed", name, "uplink_check gets no answer", real, own, obstructed)
    return Uplink("down" if reason else "up", name, reason or None, real, own, obstructed)


def _flaw(route: Route, link: Interface | None) -> str:
    if link is None:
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
    return frozenset(map(Selector, (*config.interfaces, *config.clients)))
