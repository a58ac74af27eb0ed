"""What this node tells another about itself."""

import re
import socket
from heapq import nsmallest

from dsdvd import __version__
from dsdvd.daemon.views import DaemonView
from dsdvd.protocol.addresses import (
    Address,
    contains,
    family_of,
    is_link_local,
    length_of,
    origin_of,
    prefix_of,
)
from dsdvd.protocol.core.neighbor import Neighbor
from dsdvd.wire.survey import (
    MAX_ADDRESSES,
    MAX_LINKS,
    MAX_OFFERS,
    Identity,
    Link,
    Lookup,
    Question,
    Report,
)


def identity(daemon: DaemonView) -> Identity:
    host = re.sub("[^a-z0-9]+", "-", socket.gethostname().lower().partition(".")[0])
    addresses = [address for plan in daemon.plans.values() for address in plan.addresses]
    addresses.sort(key=lambda address: (is_link_local(address), address))
    return Identity(
        daemon.config.name or host[:63].strip("-") or None, (*addresses[:MAX_ADDRESSES],)
    )


def report(daemon: DaemonView, question: Question, family: int) -> Report:
    neighbors = daemon.routers[family].context.neighbors.values() if question.wants_links else ()
    links = sorted((_link(n) for n in neighbors if n.link.up), key=lambda link: link.cost)
    plans = daemon.plans.values()
    offers = [prefix for plan in plans for prefix in plan.offered] if question.wants_links else []
    return Report(
        question.nonce,
        identity(daemon),
        __version__,
        all(plan.relays for plan in plans),
        links[:MAX_LINKS],
        nsmallest(MAX_OFFERS, offers, key=lambda prefix: (length_of(prefix), prefix)),
        [
            _look_up(daemon, a) if family_of(a) == family else Lookup("none")
            for a in question.toward
        ],
        len(links) > MAX_LINKS or len(offers) > MAX_OFFERS,
    )


def _look_up(daemon: DaemonView, address: Address) -> Lookup:
    router, plan = daemon.routers[family_of(address)], daemon.plans[family_of(address)]
    entry = router.context.entries.get(address)
    if not (entry and entry.reachable):
        networks = [prefix for prefix in router.forwarding.chosen if contains(prefix, address)]
        entry = router.forwarding.chosen[max(networks, key=length_of)] if networks else None
        # A default route does not take the mesh's own range from the queue.
        captured = (prefix for prefix in plan.captures if contains(prefix, address))
        if entry and any(length_of(p) > length_of(entry.destination) for p in captured):
            entry = None
    if entry is None:
        for destination in router.view.declined(address):
            reason = str(plan.filter.objection(destination))
            return Lookup("declined", prefix_of(destination), reason=reason)
        return Lookup("none")
    prefix = prefix_of(entry.destination)
    if entry.via is None:
        return Lookup("exit" if origin_of(entry.destination) else "local", prefix)
    return Lookup("refused" if entry.refused else "via", prefix, _link(entry.via))


def _link(neighbor: Neighbor) -> Link:
    link, address = neighbor.link, neighbor.identity
    if is_link_local(address):  # Its hellos give no identity, but its table starts with itself.
        own = (d for d, offer in neighbor.offers.items() if not offer.hops and not origin_of(d))
        address = min(own, default=address)
    rx = link.history.quality if neighbor.peer.counts_broadcasts else None
    rx, tx = (None if share is None else round(100 * share) for share in (rx, link.reported))
    return Link(address, rx, tx, link.cost, neighbor.interface.cost)
