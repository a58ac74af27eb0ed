"""The commands that ask other nodes, as JSON. The field names are public: see docs/control.md."""

import asyncio
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from functools import partial

from dsdvd.daemon.control.replies import Json, Reply
from dsdvd.daemon.policy.filter import is_default_like
from dsdvd.daemon.survey.report import identity
from dsdvd.daemon.survey.resolver import SUFFIX
from dsdvd.daemon.survey.survey import Survey
from dsdvd.daemon.views import DaemonView
from dsdvd.protocol.addresses import (
    DEFAULT,
    Address,
    address_of,
    family_of,
    format_address,
    format_prefix,
    origin_of,
    prefix_of,
)
from dsdvd.protocol.messages import HOP_COST
from dsdvd.questions.asker import Answer
from dsdvd.wire.survey import Link, Lookup


def names(survey: Survey) -> list[Json]:
    node_of = survey.directory.node_of
    return [
        {"address": format_address(address), "name": name, "node": format_address(node_of(address))}
        for address, name in survey.directory.names().items()
    ]


def devices(daemon: DaemonView, survey: Survey) -> Reply:
    rosters = survey.rosters
    items = [
        {
            "address": format_address(device.address),
            "host_name": device.name,
            "names": [name + SUFFIX for name in names],
            "node": format_address(node),
            "state": state,
            "mac": rosters.macs.get(device) if node in survey.directory.own.addresses else None,
        }
        for device, node, state, names in rosters.named(daemon)
    ]
    overlaps = [
        {
            "network": format_prefix(network),
            "node": format_address(node),
            "own_network": format_prefix(own),
            "hides_devices": hides_devices,
        }
        for network, node, own, hides_devices in rosters.overlaps(daemon)
    ]
    return Reply(items, {"overlaps": overlaps})


def name_status(daemon: DaemonView, survey: Survey) -> Json:
    clashes = survey.directory.clashes().items()
    own = identity(daemon)
    return {
        "name": own.name,
        "own_addresses": list(map(format_address, own.addresses)),
        "name_clashes": [
            {"name": name, "addresses": list(map(format_address, nodes))} for name, nodes in clashes
        ],
    }


async def ask(
    daemon: DaemonView,
    survey: Survey,
    addresses: Sequence[Address] | None,
    toward: Sequence[Address],
    timeout: float,
) -> AsyncGenerator[Json, None]:
    """An item for each node as it answers, and last for those that there was no time for."""
    if addresses is None:
        addresses = [*identity(daemon).addresses, *survey.nodes()]
        if toward:  # Each family is routed, and so asked about, by itself.
            addresses = [a for a in addresses if family_of(a) == family_of(toward[0])]
    left, deadline = dict.fromkeys(addresses), time.monotonic() + timeout
    offered: dict[Address, list[int]] = {}
    for family, router in daemon.routers.items():
        # A gateway that does not answer is known by its offer, even if that is declined here.
        for destination in (*router.costs(), *router.declined(address_of(DEFAULT[family]))):
            if origin := origin_of(destination):
                offered.setdefault(origin, []).append(prefix_of(destination))

    def item(answer: Answer) -> Json:
        own = answer.report.identity.addresses if answer.report else ()
        for address in (answer.address, *own):
            left.pop(address, None)
        known = [
            prefix for address in {answer.address, *own} for prefix in offered.get(address, ())
        ]
        node = format_address(survey.directory.node_of(answer.address))
        return {**_node(daemon, answer, known), "node": node, "remaining": len(left)}

    ask_all = partial(survey.ask_all, links=not toward, toward=toward)
    own = [address for address in identity(daemon).addresses if address in left]
    for answer in [answer async for answer in ask_all(own)]:  # However short the time.
        yield item(answer)
    async with aclosing(ask_all(list(left))) as answers:
        with suppress(TimeoutError, StopAsyncIteration):
            while True:
                yield item(await asyncio.wait_for(anext(answers), deadline - time.monotonic()))
    for address in list(left):
        yield {**item(Answer(address, "silent")), "outcome": "late"}


def _node(daemon: DaemonView, answer: Answer, offers: list[int]) -> Json:
    report, router = answer.report, daemon.routers.get(family_of(answer.address))
    route = router.route(answer.address) if router else None
    offers = sorted({*offers, *(report.offers if report else ())})
    addresses = (report and report.identity.addresses) or [answer.address]
    return {
        "address": format_address(answer.address),
        "outcome": answer.outcome,
        "hops": route and route.hops,
        "cost": route and route.cost and round(route.cost, 3),
        "round_trip": answer.round_trip and round(answer.round_trip, 6),
        "given_name": report and report.identity.name,
        "addresses": list(map(format_address, addresses)),
        "release": report and report.release,
        "relaying": report and report.relays,
        "gateway": any(map(is_default_like, offers)),
        "offers": list(map(format_prefix, offers)),
        "links": list(map(_link, report.links if report else ())),
        "lookups": list(map(_lookup, report.lookups if report else ())),
        "cut_short": bool(report and report.cut_short),
    }


def _link(link: Link) -> Json:
    return {
        "neighbor": format_address(link.neighbor),
        "rx_quality": link.rx and link.rx / 100,
        "tx_quality": link.tx and link.tx / 100,
        "few_samples": link.few_samples,
        "cost": round(link.cost / HOP_COST, 3),
        "base_cost": round(link.base_cost / HOP_COST, 3),
    }


def _lookup(lookup: Lookup) -> Json:
    return {
        "state": lookup.state,
        "destination": None if lookup.prefix is None else format_prefix(lookup.prefix),
        "link": lookup.link and _link(lookup.link),
        "reason": lookup.reason or None,
        "addresses": list(map(format_address, lookup.addresses)),
    }
