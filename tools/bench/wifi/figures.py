"""The figures of the scenarios on the channel, and their targets."""

import statistics
from collections.abc import Callable, Iterable
from dataclasses import replace

from tools.bench.contenders import KEYED, PRIVATE, STATIC, UNSHAPED
from tools.bench.targets import Figure, Target
from tools.bench.wifi.catalogue import MULTICAST, TROUBLES
from tools.bench.wifi.conditions import split_name

_NEARLY_ALL = Target("≥ 99.5", "≥", 99.5)
_SOON = Target("≤ 8", "≤", 8)
_BABELD = Target("≤ babeld", "≤", 1, ["babeld"])


def figures(names: Iterable[str]) -> list[Figure]:
    """Those of the scenarios with these names, with the usual conditions first."""
    rows = _rows()
    chosen = {split_name(name)[::-1]: name for name in names}
    return [
        replace(row, scenario=name, label=_label(row, suffix), plotted=row.plotted and not suffix)
        for suffix in sorted({suffix for suffix, _ in chosen})
        for row in rows
        if (name := chosen.get((suffix, row.scenario)))
        # Static routes run only in the usual conditions.
        if not ("=" in suffix and row.target and row.target.aim and STATIC in row.target.rivals)
    ]


def _label(row: Figure, suffix: str) -> str:
    title = row.scenario.capitalize()
    return f"{title}, {suffix}: {row.label}" if suffix else f"{title}: {row.label}"


def _row(
    scenario: str,
    key: str,
    label: str,
    unit: str = "",
    target: Target | None = None,
    combine: Callable[[list[float]], float] = statistics.mean,
    plotted: bool = False,
) -> Figure:
    return Figure(scenario, key, label, unit, target, combine, plotted, judged=("dsdvd", KEYED))


def _rows() -> list[Figure]:
    h1 = ["babeld-h1"]
    ceiling = Target("≥ 85% of static routes", "≥", 0.85, [STATIC])
    as_many = Target("≥ babeld -h 1", "≥", 1, h1)
    two_thirds = Target("≤ ⅔ of babeld -h 1", "≤", 2 / 3, h1)
    third = Target("≤ ⅓ of babeld -h 1", "≤", 1 / 3, h1)
    half = Target("≤ ½ of babeld -h 1", "≤", 1 / 2, h1)
    none, no_storm = Target("none", "≤", 0), Target("≤ 1.5", "≤", 1.5)
    return [
        *_village("village"),
        *_village("short-village"),
        *_terrain("terrain"),
        *_losses("losses"),
        *_losses("losses-idle"),
        _row("chain", "throughput", "TCP", "kbit/s", ceiling, plotted=True),
        *_under_tcp("chain"),
        *_room("room-20", Target("≤ 20", "≤", 20)),
        *_room("room-40", _SOON),
        _row("power-cut", "routed", "all pairs route, worst run", "s", _SOON, max),
        _row("power-cut", "spread", "from the first daemon ready to the last", "s"),
        _row("swarm", "delivered", "delivered", "%", as_many, plotted=True),
        _row("swarm", "airtime", "airtime", "%", two_thirds, plotted=True),
        _row("relay", "outage", "outage", "s", third, plotted=True),
        _row("relay-tcp", "outage", "outage", "s", half, plotted=True),
        _row("relay-idle", "seconds", "routes mended", "s"),
        _row("map", "seconds", "time, worst run", "s", Target("≤ 5", "≤", 5), max),
        _row("map", "answered", "nodes that answered", "%", Target("all", "≥", 100)),
        _row("map", "false_failures", "false failures, all runs", "", none, sum),
        _row("map", "airtime", "airtime over those 10 s", "%"),
        _row("map", "changes", "route changes in those 10 s"),
        _row("map", "changes_before", "route changes in the 10 s before"),
        _row("aim", "followed", "a turn is shown", "s"),
        _row("aim", "slowest", "the slowest turn", "s", Target("≤ 3", "≤", 3), max),
        _row("aim", "airtime", "airtime of both ends, good link", "%"),
        _row("aim", "poor_airtime", "the same at worst", "%", Target("≤ 10", "≤", 10), max),
        _row("aim", "stopped", "silent after kill -9, worst run", "s", combine=max),
        *(row for trouble in TROUBLES for row in _recovery(trouble)),
        _row("slow-nodes", "idle_airtime", "idle airtime", "%"),
        _row("slow-nodes", "idle_ratio", "against full speed", "times", no_storm),
        _row("slow-nodes", "false_failures", "false failures, all runs", "", none, sum),
        _row("slow-nodes", "delivered", "delivered", "%"),
        _row("slow-nodes", "traffic_airtime", "airtime under light traffic", "%"),
        _row("slow-nodes", "throughput", "TCP", "kbit/s"),
        *_under_tcp("slow-nodes"),
        *_deep_queue(),
        *(row for name in MULTICAST for row in _multicast(name)),
        *(replace(row, judged=(PRIVATE,)) for row in _private()),
    ]


def _village(name: str) -> list[Figure]:
    half = Target("aim: ≤ ½ of babeld", "≤", 1 / 2, ["babeld"], aim=True)
    faster = Target("≥ 1.2 times babeld and BIRD", "≥", 1.2, ["babeld", "bird"])
    ceiling = Target("aim: ≥ 90% of static routes", "≥", 0.9, [STATIC], aim=True)
    return [
        _row(name, "idle_airtime", "idle airtime", "%", _BABELD, plotted=True),
        _row(name, "idle_airtime", "idle airtime", "%", half),
        _row(name, "delivered", "delivered", "%", _NEARLY_ALL),
        _row(name, "traffic_airtime", "airtime under light traffic", "%"),
        _row(name, "throughput", "TCP", "kbit/s", faster, plotted=True),
        _row(name, "throughput", "TCP", "kbit/s", ceiling),
        *_under_tcp(name),
    ]


def _private() -> list[Figure]:
    kept, second = Target("≥ 90% of open", "≥", 0.9, [KEYED]), Target("≤ 1", "≤", 1)
    fifth, soon = Target("≤ 1.2 times open", "≤", 1.2, [KEYED]), Target("≤ 2", "≤", 2)
    village, chain = "private-village", "private-chain"
    return [
        _row(village, "start_airtime", "all airtime while names are learnt", "%"),
        _row(village, "idle_airtime", "all idle airtime", "%", fifth),
        _row(village, "memory", "a daemon's memory", "MB"),
        _row(chain, "throughput", "TCP", "kbit/s", kept),
        _row(chain, "first_packet", "first packet over 3 hops, worst", "s", second, max),
        _row(chain, "lost_initiation", "the same, with the initiation lost", "s", soon, max),
        _row(chain, "lost_response", "the same, with the response lost", "s", soon, max),
        _row("private-relay", "outage", "outage", "s", fifth),
    ]


def _terrain(name: str) -> list[Figure]:
    fewer = Target("< babeld -h 1", "<", 1, ["babeld-h1"])
    ceiling = Target("≥ 90% of static routes", "≥", 0.9, [STATIC])
    return [
        _row(name, "delivered", "delivered", "%", Target("≥ 99", "≥", 99), plotted=True),
        _row(name, "airtime", "airtime under the flows", "%", Target("< 3", "<", 3)),
        _row(name, "changes", "route changes under the flows", "", fewer, plotted=True),
        _row(name, "throughput", "TCP", "kbit/s", ceiling),
        *_under_tcp(name),
    ]


def _deep_queue() -> list[Figure]:
    def kept(share: int) -> Target:
        return Target(f"≥ {share}% of no shaping", "≥", share / 100, [UNSHAPED])

    quick, two, none = Target("< 150", "<", 150), Target("≤ 2", "≤", 2), Target("none", "≤", 0)
    rows = []
    for udp, tcp in (("queue-udp", "queue-tcp"), ("queue-udp-short", "queue-tcp-short")):
        rows += [
            _row(udp, "overload", "sent against carried", "times"),
            _row(udp, "early_ping", "median ping in the fifth second", "ms", quick),
            _row(udp, "ping", "median ping from then on", "ms", quick),
            _row(udp, "answered", "pings answered", "%", Target("≥ 93", "≥", 93)),
            _row(udp, "throughput", "carried", "kbit/s", kept(85)),
            _row(udp, "given_up", "links given up, all runs", "", none, sum),
            _row(udp, "lifted", "limits lifted, worst run", "s", Target("≤ 5", "≤", 5), max),
            _row(tcp, "throughput", "TCP", "kbit/s", kept(90)),
            _row(tcp, "ping", "median ping", "ms"),
        ]
    return [
        *rows,
        _row("queue-clearing", "before", "carried through the wall", "kbit/s"),
        _row("queue-clearing", "early", "in the fifth second without it", "kbit/s", kept(85)),
        _row("queue-clearing", "later", "from then on", "kbit/s", kept(85)),
        _row("queue-relay", "routed", "routed round", "s", two),
        _row("queue-relay", "urgent_outage", "outage of marked commands", "s", two),
        _row("queue-relay", "outage", "outage of unmarked commands", "s", two),
    ]


def _multicast(name: str) -> list[Figure]:
    judged = MULTICAST[name] == 16
    nearly_all, half = Target("≥ 99", "≥", 99), Target("≤ 0.5", "≤", 0.5)
    return [
        _row(name, "idle_airtime", "airtime with no senders", "%"),
        _row(name, "idle_listings", "of that, to say who listens", "%"),
        _row(name, "cold_delivered", "delivered in the first 15 s", "%"),
        _row(name, "cold_airtime", "airtime in the first 15 s", "%"),
        _row(name, "delivered", "delivered", "%", nearly_all if judged else None),
        _row(name, "duplicates", "duplicates, all runs", "", Target("none", "≤", 0), sum),
        _row(name, "airtime", "airtime", "%"),
        _row(name, "flood_delivered", "delivered by flooding", "%"),
        _row(name, "flood_airtime", "airtime of flooding", "%"),
        _row(name, "flood_data", "of that, its own frames", "%"),
        _row(name, "ratio", "added airtime against those", "times", half if judged else None),
        _row(name, "chatty_airtime", "airtime with every node over its cap", "%"),
        _row(name, "chatty_unicast", "unicast delivered meanwhile", "%"),
    ]


def _losses(name: str) -> list[Figure]:
    nearly_all, soon = Target("≥ 90", "≥", 90), Target("≤ 10", "≤", 10)
    return [
        _row(name, "fade_told", "the fade is called one", "% of runs", nearly_all),
        _row(name, "death_told", "the power cut is called sudden", "% of runs", nearly_all),
        _row(name, "swapped", "one is taken for the other, all runs", "", combine=sum),
        _row(name, "fade_error", "error in the fade's time, worst run", "s", soon, max),
        _row(name, "death_error", "error in the power cut's time, worst run", "s", soon, max),
    ]


def _under_tcp(name: str) -> list[Figure]:
    return [
        _row(name, "tcp_airtime", "airtime under TCP", "%"),
        _row(name, "tcp_changes", "route changes under TCP"),
    ]


def _room(name: str, routed: Target) -> list[Figure]:
    twice = Target("≤ twice babeld", "≤", 2, ["babeld"])
    return [
        _row(name, "routed", "all pairs route, worst run", "s", routed, max),
        _row(name, "start_airtime", "airtime at start-up", "%", twice),
        _row(name, "idle_airtime", "idle airtime", "%", _BABELD, plotted=name == "room-40"),
        _row(name, "delivered", "delivered", "%", _NEARLY_ALL),
        _row(name, "traffic_airtime", "airtime under light traffic", "%"),
    ]


def _recovery(name: str) -> list[Figure]:
    return [
        _row(name, "seconds", "recovery, worst run", "s", Target("≤ 30", "≤", 30), max),
        _row(name, "peak_airtime", "peak airtime", "%", combine=max),
        _row(name, "peak_node_airtime", "peak airtime of one node", "%", combine=max),
    ]
