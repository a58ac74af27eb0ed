"""Results as text and as JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from rich.cells import cell_len

from dsdvd.protocol.addresses import format_destination, origin_of
from dsdvd.sim.display.outcome import outcome, parts_at_start
from dsdvd.sim.results import Report, Run
from dsdvd.sim.world.scenario import FIRST_ADDRESS
from dsdvd.topology.names import shown_names

_MOST_LISTED = 40
_WIDTH = 80


def as_json(name: str, run: Run, tables: Sequence[int]) -> dict[str, Any]:
    scenario = run.simulation.scenario
    ids = scenario.topology.names
    result = {
        "algorithm": name,
        "nodes": scenario.topology.size,
        "links": len(scenario.topology.links),
        "duration": scenario.duration,
        "seed": scenario.seed,
        **asdict(run.report),
    }
    for key, nodes in outcome(run.simulation)._asdict().items():
        result[key] = [ids[node] for node in nodes]
    if labels := scenario.topology.labels:
        result["labels"] = {node: label for node, label in zip(ids, labels, strict=True) if label}
    if tables:
        result["tables"] = {ids[node]: _table(run, node, ids) for node in tables}
    return result


def as_text(runs: Mapping[str, Run], tables: Sequence[int]) -> str:
    first = next(iter(runs.values()))
    scenario = first.simulation.scenario
    topology = scenario.topology
    names = shown_names(topology)
    links = len(topology.links)
    mesh = "moving" if scenario.movement else f"{links} link{'s' * (links != 1)}"
    if not scenario.movement and len(apart := parts_at_start(topology)) > 1:
        mesh += f" in {len(apart)} separate parts (the largest has {len(apart[0])})"
    by_id = dict(zip(topology.names, names, strict=True))
    columns = [_summary(run.report, by_id) for run in runs.values()]
    labels = [label for label in columns[0] if any(column[label] for column in columns)]
    rows = [[label, *(column[label] or "-" for column in columns)] for label in labels]
    parts = [
        f"{topology.size} nodes, {mesh}, {scenario.duration:g} s, seed {scenario.seed}",
        align([["", *runs], *rows]),
    ]
    if damage := _damage(first, names):
        parts.append(damage)
    for name, run in runs.items():
        for node in tables:
            title = f"Table of node {names[node]} ({name})"
            if entries := _table(run, node, names):
                header = [key.replace("_", " ") for key in entries[0]]
                cells = [[_cell(value) for value in entry.values()] for entry in entries]
                parts.append(f"{title}\n{align([header, *cells])}")
            else:
                parts.append(f"{title}: none, as it is not running")
    return "\n\n".join(parts)


def _damage(run: Run, names: Sequence[str]) -> str | None:
    """Who is off or cut off at the end, if anyone is."""
    result, home = outcome(run.simulation), run.simulation.scenario.topology.home
    if not any(result):
        return None
    at_home = home is not None and home not in (*result.off, *result.stopped)
    groups = {
        "switched off": result.off,
        "daemon stopped": result.stopped,
        f"cut off from {names[home or 0] if at_home else 'the rest'}": result.cut_off,
        "behind a stopped daemon": result.behind_stopped,
        "left with no gateway": result.without_gateway,
    }
    lines = ["At the end"]
    for title, nodes in groups.items():
        if nodes:
            lines += _listed(f"  {title} ({len(nodes)}):", [names[node] for node in nodes])
        elif nodes is result.cut_off:
            lines.append("  no node is cut off")
    return "\n".join(lines)


def _listed(title: str, names: list[str]) -> list[str]:
    """Lines break only between names, which may hold spaces."""
    if len(names) > _MOST_LISTED:
        names = [*names[:_MOST_LISTED], f"and {len(names) - _MOST_LISTED} more (see --json)"]
    lines = [title]
    for word in [*(f"{name}," for name in names[:-1]), names[-1]]:
        if cell_len(f"{lines[-1]} {word}") > _WIDTH:
            lines.append("   ")
        lines[-1] += f" {word}"
    return lines


def align(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, and the rest to the right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        rest = (pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True))
        lines.append("  ".join([row[0] + pads[0], *rest]))
    return "\n".join(lines)


def _summary(report: Report, names: Mapping[str, str]) -> dict[str, str | None]:
    """None leaves out a line that says nothing about this run."""

    def percent(share: float | None) -> str | None:
        if share is None:
            return None
        return f"{min(share, 0.999) if share < 1 else share:.1%}"  # Only all is 100%.

    def time(value: float | None) -> str:
        return "never" if value is None else f"{value:.2f} s"

    outage, load = report.longest_outage, report.routing_load
    return {
        "converged after": time(report.convergence_time),
        "slowest repair": time(report.repair_time) if report.repair_times else None,
        "pairs that route at the end": percent(report.reachable),
        "pairs that have a path": percent(report.connected),
        "loops": str(report.loops),
        "time in loops, summed": time(report.loop_time) if report.loops else None,
        "transient loops": (str(report.transient_loops) if report.transient_loops else None),
        "packets sent": str(report.sent) if report.sent else None,
        "delivered": percent(report.delivery),
        "delivered, of those with a path": percent(report.delivery_with_path),
        "longest outage of a flow": None if outage is None else time(outage),
        "mean delay": _milliseconds(report.delay),
        "normalised routing load": None if load is None else f"{load:.2f}",
        "path stretch": None if report.stretch is None else f"{report.stretch:.3f}",
        "route changes": str(report.route_changes),
        "control bytes": str(report.control_bytes),
        "control bytes/node/s": f"{report.control_bytes_per_node_second:.1f}",
        "ARP probe bytes": str(report.probe_bytes) if report.probe_bytes else None,
        **_channel_summary(report, names),
    }


def _channel_summary(report: Report, names: Mapping[str, str]) -> dict[str, str | None]:
    if (airtime := report.airtime) is None:
        return {}
    lines: dict[str, str | None] = {
        f"airtime from {airtime.start:g} s on": f"{airtime.total:.1%}",
        "  control": f"{airtime.control:.1%}",
        "  control, ARP alone": f"{airtime.arp:.1%}",
        "  control, busiest neighbourhood": f"{airtime.busiest_neighborhood:.1%}",
    }
    for number, transfer in enumerate(report.transfers, 1):
        label = f"transfer {number}"
        lines[f"{label}, {names[transfer.source]} to {names[transfer.target]}"] = (
            f"{transfer.throughput / 1000:.0f} kbit/s"
        )
        lines[f"{label}, round trip"] = _milliseconds(transfer.round_trip)
    return lines


def _milliseconds(time: float | None) -> str | None:
    return None if time is None else f"{time * 1000:.1f} ms"


def _table(run: Run, node: int, names: Sequence[str]) -> list[dict[str, Any]]:
    renamed = dict(zip(run.simulation.scenario.topology.names, names, strict=True))
    entries = []
    for row in sorted(run.simulation.nodes[node].table(), key=lambda row: row.destination):
        owner = (origin_of(row.destination) or row.destination) - FIRST_ADDRESS
        entries.append(
            {
                "destination": format_destination(row.destination),
                "node": names[owner],
                "next_hop": None if row.next_hop is None else names[row.next_hop],
                "cost": row.cost,
                **row.details,
                **{
                    key: renamed[str(row.details[key])]
                    for key in ("hn", "n")
                    if row.details.get(key)
                },
            }
        )
    return entries


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
