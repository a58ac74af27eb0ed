"""The figures that are reported, and the targets that dsdvd is judged by."""

import statistics

from tools.bench.catalogue import MESH
from tools.bench.readings import LOSSES
from tools.bench.results import Results
from tools.bench.targets import Figure, Target
from tools.bench.turns import CLOCKS, PHASES
from tools.bench.wifi import figures as wifi


def figures(results: Results) -> list[Figure]:
    """Those that `results` has runs for, in the order of the table."""
    return [figure for group in figures_by_medium(results).values() for figure in group]


def figures_by_medium(results: Results) -> dict[str, list[Figure]]:
    names = {result.scenario for result in results.all()}
    return {"On the 802.11 channel": wifi.figures(names), "On ideal links": _on_links(names)}


def _on_links(names: set[str]) -> list[Figure]:
    none = Target("none", "≤", 0)
    nearly_all = Target("≥ 99.5", "≥", 99.5)
    linear = Target("≤ 15", "≤", 15)
    sixth = Target("≤ ⅙ of babeld -h 1", "≤", 1 / 6, ["babeld-h1"])
    half = Target("≤ ½ of babeld", "≤", 1 / 2, ["babeld"])
    third = Target("≤ ⅓ of babeld", "≤", 1 / 3, ["babeld"])
    thrice = Target("≤ 3 times babeld", "≤", 3, ["babeld"])
    best = Target("> babeld and BIRD", ">", 1, ["babeld", "bird"])
    full = Target("≥ 90% of static routes", "≥", 0.9, ["static"])
    mean, rate = statistics.mean, "B/s per node"
    rows = [
        Figure("cut", "outage", "Cut: outage", "s", sixth, plotted=True),
        Figure("cut", "probe_bytes", "Under a flow: ARP probing", "B/s per hop"),
        Figure("cut", "forwarding_cpu", "Under a flow: CPU of a relay's daemon", "%"),
        Figure("idle", "bytes", "Idle: sent", rate, half, plotted=True),
        Figure("idle-key", "bytes", "Idle with a key: sent", rate),
        Figure("idle", "cpu", "Idle: CPU", "% per node", thrice, plotted=True),
        Figure("idle", "memory", "Idle: memory", "MB", Target("≤ 42", "≤", 42), plotted=True),
        Figure("idle", "changes", "Idle: route changes", "", none),
        Figure(
            "mobile", "delivered", "Mobile: delivered", "%", Target("≥ 90", "≥", 90), mean, True
        ),
        Figure("mobile", "bytes", "Mobile: control", rate, combine=mean),
        Figure("merge", "seconds", "Merge: all pairs route", "s", third, plotted=True),
        Figure("lossy", "delivered", "Lossy shortcut: delivered", "%", nearly_all, mean),
        Figure("one-way", "delivered", "One-way shortcut: delivered", "%", nearly_all, mean),
    ]
    for loss in LOSSES:
        title, close = f"Readings at {loss}% loss", Target("≤ 5", "≤", 5)
        rows += [
            Figure("readings", f"read_{loss}", f"{title}: mean", "%", combine=mean),
            Figure("readings", f"error_{loss}", f"{title}: error", "points", close, mean),
            Figure("readings", f"missing_{loss}", f"{title}: no figure", "% of polls", None, mean),
        ]
    for name in sorted(name for name in names if name.startswith(MESH)):
        title = name.removeprefix(MESH)
        rows += [
            Figure(name, "delivered", f"{title}: delivered", "%", best, mean, plotted=True),
            Figure(name, "bytes", f"{title}: control", rate, combine=mean),
        ]
    rows += [
        Figure("restart", "lost", "Restart: packets lost, worst run", "", none, max, plotted=True),
        Figure("restart", "outage", "Restart: longest gap, worst run", "s", combine=max),
        Figure("stop-start", "outage", "Full stop, then start: outage", "s"),
        Figure("gateways", "changes", "Gateways: changes in an hour", "", none, max),
        Figure("gateways", "delivered", "Gateways: delivered", "%", combine=mean),
        Figure("gateway-dies", "outage", "Gateway dies: outage", "s"),
        Figure("uplink-lost", "outage", "Uplink lost: outage", "s"),
    ]
    for name in ("saturated", "delayed"):
        rows += [
            Figure(name, "changes", f"{name.title()} link: route changes", "", none, max),
            Figure(name, "throughput", f"{name.title()} link: TCP", "Mbit/s", full),
            Figure(name, "bytes", f"{name.title()} link: control", rate),
        ]
    rows += [
        Figure("scale", "small_seconds", "1,000 destinations: in the kernel", "s"),
        Figure("scale", "seconds", "10,000: in the kernel", "s", Target("≤ 5", "≤", 5)),
        Figure("scale", "small_memory", "1,000: added memory", "MB"),
        Figure("scale", "memory", "10,000: added memory", "MB"),
        Figure("scale", "time_ratio", "10,000 against 1,000: time", "times", linear),
        Figure("scale", "memory_ratio", "10,000 against 1,000: memory", "times", linear),
        Figure("scale", "hello_late", "10,000: latest hello", "s late", Target("≤ 0.5", "≤", 0.5)),
        Figure("scale", "dsdvctl", "10,000: slowest dsdvctl", "s", Target("≤ 1", "≤", 1)),
        Figure("start-up", "routed", "Start-up: a line of 10 routes", "s", Target("≤ 2", "≤", 2)),
        Figure("start-up", "process", "Start-up: the process", "s", plotted=True),
    ]
    brief = Target("≤ 20", "≤", 20, aim=True)
    rows += [
        Figure("turns", f"{phase}_{clock}", f"{title}: longest turn, {by}", "ms", target)
        for phase, title in PHASES.items()
        for (clock, by), target in zip(CLOCKS.items(), (brief, None, brief), strict=True)
    ]
    rows.append(Figure("slow-cut", "outage", "Slow node, scanning: outage", "s", combine=max))
    return [row for row in rows if row.scenario in names]


def number(value: float) -> str:
    """Three significant digits, but never 100 for a share that falls short of it."""
    if value >= 100:
        return f"{value:,.0f}"
    return f"{min(value, 99.9):.3g}" if value >= 0.001 else "0"
