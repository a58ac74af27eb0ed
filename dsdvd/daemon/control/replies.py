"""The daemon's state as JSON. The field names are public: see docs/control.md."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

from dsdvd import __version__
from dsdvd.daemon.logs import stderr
from dsdvd.daemon.slices import sliced
from dsdvd.daemon.tasks import Failure
from dsdvd.daemon.views import (
    DaemonEvent,
    DaemonView,
    GatewayChanged,
    InterfaceChanged,
    Rejection,
    RouteChanged,
    TransmitQueue,
    TunnelView,
)
from dsdvd.protocol.addresses import (
    LINK_LOCAL,
    Address,
    contains,
    family_of,
    format_address,
    format_destination,
    format_prefix,
    origin_of,
    prefix_of,
)
from dsdvd.protocol.airtime import Budget, Priority
from dsdvd.protocol.events import (
    UNREACHABLE,
    DuplicateAddress,
    LimitReached,
    NeighborChanged,
    NextHop,
)
from dsdvd.protocol.views import RouteView

Json: TypeAlias = dict[str, Any]


class Reply(NamedTuple):
    """`items` may be long, and is consumed a little at a time while routing goes on."""

    items: Iterable[Json]
    result: Json


def _number(value: float | None, digits: int = 3) -> float | None:
    return round(value, digits) if value is not None and math.isfinite(value) else None


def _ago(at: float | None, now: float) -> float | None:
    return None if at is None else _number(max(0.0, now - at))


def _hop(hop: NextHop | None, before: str = "") -> Json:
    real = None if hop == UNREACHABLE else hop
    return {
        f"{before}next_hop": real and format_address(real.address),
        f"{before}interface": real and real.interface,
    }


def _route(daemon: DaemonView, view: RouteView, now: float) -> Json:
    origin = origin_of(view.destination)
    # These two never put a route in the kernel; one that is there belongs to another origin.
    unused = view.state in ("local", "standby")
    kernel = None if unused else daemon.kernel_view(prefix_of(view.destination))
    if kernel and view.state == "broken" and kernel.state == "installed":
        kernel = None
    return {
        "destination": format_destination(view.destination),
        "origin": format_address(origin) if origin else None,
        **_hop(view.next_hop),
        "hops": view.hops,
        "cost": _number(view.cost),
        "sequence": view.sequence,
        "installed_ago": _ago(view.installed_at, now),
        "settling_time": _number(view.settling_time),
        "state": view.state,
        "kernel": kernel and kernel.state,
        "kernel_error": kernel and kernel.error,
    }


def routes(daemon: DaemonView, now: float) -> Reply:
    routers = list(daemon.routers.values())
    views = (view for router in routers for view in router.routes())
    return Reply(
        (_route(daemon, view, now) for view in views), {"table_unused": daemon.table_unused}
    )


def route(daemon: DaemonView, address: Address, now: float) -> Reply:
    router = daemon.routers.get(family_of(address))
    items = (
        {
            **_route(daemon, explanation.route, now),
            "reason": explanation.reason,
            "candidates": [
                {
                    **_hop(candidate.next_hop),
                    "sequence": candidate.sequence,
                    "hops": candidate.hops,
                    "cost": _number(candidate.cost),
                    "safe": candidate.safe,
                    "chosen": candidate.chosen,
                    "note": candidate.note,
                }
                for candidate in explanation.candidates
            ],
        }
        for explanation in (router.explain(address, now) if router else ())
    )
    text, lookup = format_address(address), daemon.kernel_lookup(address)
    result = {
        "address": text,
        "queued_packets": len(daemon.queue.waiting.get(address, ())),
        "direct_interface": daemon.on_link_hosts.get(address),
        "rejected": [one for one in _senders(daemon.rejected, now) if one["address"] == text],
        "declined": [
            {
                "destination": format_destination(destination),
                "origin": format_address(o) if (o := origin_of(destination)) else None,
                **_hop(hop),
                "reason": daemon.plans[family_of(address)].filter.objection(destination),
            }
            for destination, hop in (router.declined(address) if router else {}).items()
        ],
        "lookup": {
            "to": lookup.to,
            "interface": lookup.interface,
            "next_hop": format_address(lookup.gateway) if lookup.gateway else None,
            "source": format_address(lookup.source) if lookup.source else None,
            "table": lookup.table,
        },
        "transit": bool(router and daemon.plans[family_of(address)].transit),
    }
    return Reply(items, result)


def neighbors(daemon: DaemonView, now: float) -> Reply:
    items = [
        {
            "address": format_address(view.hop.address),
            "interface": view.hop.interface,
            "state": view.state,
            "profile": view.profile,
            "rx_quality": _number(view.rx_quality),
            "tx_quality": _number(view.tx_quality),
            "samples": None if view.rx_quality is None else view.samples,
            "few_samples": None if view.rx_quality is None else view.few_samples,
            "cost": _number(view.cost),
            "heard_ago": _ago(view.heard_at, now),
            "changed_ago": _ago(view.since, now),
            "round_trip": _number(view.round_trip, 6),
            "probe_timeout": _number(view.probe_timeout),
            "routes": view.routes,
            "reachable": view.reachable,
            "mtu": view.mtu,
        }
        for router in daemon.routers.values()
        for view in router.neighbors(now)
    ]
    result = {
        "rejected": _senders(daemon.rejected, now),
        "tolerated": _senders(daemon.tolerated, now),
        "duplicates": _duplicates(daemon, now),
    }
    return Reply(items, result)


def _senders(senders: Mapping[NextHop, Rejection], now: float) -> list[Json]:
    return [
        {
            "address": format_address(sender.address),
            "interface": sender.interface,
            "reason": str(rejection.reason),
            "count": rejection.count,
            "last_ago": _ago(rejection.last_at, now),
        }
        for sender, rejection in senders.items()
    ]


def _duplicates(daemon: DaemonView, now: float) -> list[Json]:
    return [
        {
            "address": format_destination(address),
            "ours": seen.ours,
            "last_ago": _ago(seen.last_at, now),
        }
        for address, seen in daemon.duplicates.items()
    ]


def interfaces(daemon: DaemonView, now: float) -> Reply:
    up = Counter(
        view.hop.interface
        for router in daemon.routers.values()
        for view in router.neighbors(now)
        if view.state == "up"
    )
    items = [
        {
            "name": view.name,
            "state": view.state,
            "index": view.index,
            "mtu": view.mtu,
            "addresses": [f"{format_address(at)}/{length}" for at, length in view.addresses],
            "families": list(view.families),
            "cost": view.cost,
            "fast_liveness": view.fast_liveness,
            "neighbors": up[view.name],
            "airtime": _airtime(view.budget, now),
            "shaping": _shaping(daemon.transmit_queues.get(view.name, TransmitQueue())),
            "error": view.error,
            "counters": dict(view.counters),
        }
        for view in daemon.interface_views()
    ]
    return Reply(items, {})


def _shaping(queue: TransmitQueue) -> Json:
    return {
        "state": queue.state,
        "delay": None if queue.delay is None else _number(queue.delay, 4),
        "rate": None if queue.rate is None else round(queue.rate),
    }


def _airtime(budget: Budget, now: float) -> Json:
    return {
        "budget": _number(budget.share(now), 6),
        "used": _number(budget.used(now), 6),
        "busy": budget.load.is_busy(now),
        "exhausted_ago": _ago(budget.exhausted_at, now),
        "seconds": {kind.name.lower(): budget.spent[kind] / 1e6 for kind in Priority},
    }


def _queue_summary(daemon: DaemonView) -> Json:
    return {
        "enabled": daemon.queue_off is None,
        "off_reason": daemon.queue_off,
        "packets": daemon.queue.packets,
        "bytes": daemon.queue.size,
    }


def queue(daemon: DaemonView, now: float) -> Reply:
    settings = daemon.queue.settings
    items = [
        {
            "destination": format_address(address),
            "packets": len(held),
            "bytes": sum(entry.size for entry in held),
            "oldest_ago": _ago(held[0].queued_at, now),
        }
        for address, held in daemon.queue.waiting.items()
    ]
    outcomes = ("held", "released", "expired", "refused")
    result = {
        **_queue_summary(daemon),
        "limits": {
            "per_destination": settings.queue_per_destination,
            "packets": settings.queue_packets,
            "bytes": settings.queue_bytes,
            "time": settings.queue_time,
        },
        "counters": {name: daemon.counters[f"queue_{name}"] for name in outcomes},
        "direct_hosts": [
            {"address": format_address(address), "interface": interface}
            for address, interface in daemon.on_link_hosts.items()
        ],
    }
    return Reply(items, result)


async def count_routes(daemon: DaemonView) -> Counter[str]:
    """By their state in the kernel."""
    counts: Counter[str] = Counter()
    async for prefix in sliced([at for one in daemon.routers.values() for at in one.next_hops]):
        counts[daemon.kernel_view(prefix).state] += 1
    return counts


def status(daemon: DaemonView, routes: Mapping[str, int], now: float) -> Json:
    config, routers, plans = daemon.config, daemon.routers, daemon.plans.values()
    links = Counter(view.state for one in routers.values() for view in one.neighbors(now))
    return {
        "release": __version__,
        "pid": os.getpid(),
        "uptime": _ago(daemon.started_at, now),
        "config": config.path and str(config.path),
        "profile": config.profile,
        "metric": config.settings.metric,
        "wire": config.wire,
        "auth": config.auth if config.keys else "off",
        "key_fingerprints": [key.fingerprint for key in config.keys],
        "key_file": config.key_file and str(config.key_file),
        "key_file_exposed": config.key_file_exposed,
        "private": _private(daemon),
        "interfaces": {view.name: view.state for view in daemon.interface_views()},
        "addresses": [
            format_address(address)
            for view in daemon.interface_views()
            for address, _ in view.addresses
            if not contains(LINK_LOCAL, address)
        ],
        "mesh_ranges": [format_prefix(prefix) for p in plans for prefix in sorted(p.filter.ranges)],
        "announce": [format_prefix(prefix) for prefix in config.announce],
        "offered": [format_prefix(prefix) for plan in plans for prefix in sorted(plan.offered)],
        "uplink": _uplink(daemon),
        "captures": [
            {
                "destination": format_prefix(one.prefix),
                "interface": one.interface,
                "address": format_address(one.address),
            }
            for one in daemon.captures()
        ],
        "gateways": [format_address(one.gateway) for one in routers.values() if one.gateway],
        "transit": any(plan.transit for plan in plans),
        "relaying": all(plan.relays for plan in plans),
        "answer_questions": config.answer_questions and config.wire == "native",
        "warnings": list(config.doubts),
        "table_unused": daemon.table_unused,
        "kernel_table": config.kernel_table,
        "kernel_protocol": config.kernel_protocol,
        "neighbors": {state: links[state] for state in ("up", "one-way", "down")},
        "routes": {"installed": 0, "pending": 0, "refused": 0, **routes},
        "queue": _queue_summary(daemon),
        "rejected_senders": len(daemon.rejected),
        "tolerated_senders": len(daemon.tolerated),
        "duplicates": _duplicates(daemon, now),
        "state_error": daemon.state_error,
        "failing": failing(daemon.tasks.failures, now),
        "counters": {**daemon.counters, "log_lines_dropped": stderr.dropped},
        "routers": [
            {"family": family, "sequence": router.sequence, "counters": dict(router.counters)}
            for family, router in sorted(routers.items())
        ],
    }


def failing(failures: Mapping[str, Failure], now: float) -> list[Json]:
    return [
        {"part": part, "cause": one.cause, "cure": one.cure, "began_ago": _ago(one.since, now)}
        for part, one in failures.items()
    ]


def _private(daemon: DaemonView) -> Json | None:
    if not daemon.config.private:
        return None
    tunnel = daemon.tunnel_view() if daemon.tunnel_view else TunnelView()
    return {
        "optional": daemon.config.private == "optional",
        "wireguard": tunnel.wireguard,
        "mtu": tunnel.mtu,
        "peers": [
            {"address": format_address(address), "answered": answered}
            for address, answered in sorted(tunnel.peers)
        ],
        "in_clear": [format_address(address) for address in sorted(tunnel.in_clear)],
        "unreached": [
            {"address": format_address(one.address), "reason": one.reason, "cause": one.text}
            for one in sorted(tunnel.unreached)
        ],
    }


def _uplink(daemon: DaemonView) -> Json | None:
    """None if the config makes nothing of one. A family that has none does not count."""
    if not daemon.config.has_uplink:
        return None
    families = [
        {
            "family": number,
            "interface": plan.uplink.interface,
            "state": plan.uplink.state,
            "reason": plan.uplink.flaw and plan.uplink.flaw.reason,
            "cause": plan.uplink.cause,
            "leads_by": plan.uplink.leads_by,
            "warning": plan.uplink.warning,
        }
        for number, plan in daemon.plans.items()
    ]
    best = min(
        families,
        key=lambda one: (("failed", "up", "down").index(one["state"]), not one["leads_by"]),
    )
    return {**best, "families": families}


def event(happened: DaemonEvent) -> Json | None:
    """None for what an owner would not call a change, such as a lost route being forgotten."""
    match happened:
        case RouteChanged(prefix, old, new):
            had, has = old not in (None, UNREACHABLE), new not in (None, UNREACHABLE)
            if old == new or not (had or has):
                return None
            return {
                "type": "route",
                "change": "changed" if had and has else "added" if has else "removed",
                "destination": format_destination(prefix),
                **_hop(new),
                **_hop(old, "old_"),
            }
        case NeighborChanged(hop, up, reason):
            return {
                "type": "neighbor",
                "change": "up" if up else "down",
                "address": format_address(hop.address),
                "interface": hop.interface,
                "reason": reason,
            }
        case InterfaceChanged(name, state):
            return {"type": "interface", "change": state, "interface": name}
        case GatewayChanged(family, gateway):
            address = format_address(gateway) if gateway else None
            return {"type": "gateway", "family": family, "address": address}
        case DuplicateAddress(destination, ours):
            return {"type": "duplicate", "address": format_destination(destination), "ours": ours}
        case LimitReached(limit):
            return {"type": "limit", "limit": limit}
    return None
