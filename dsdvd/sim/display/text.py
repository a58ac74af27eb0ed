"""Results as text and as JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from rich.cells import cell_len

from dsdvd.protocol.addresses import format_destination, origin_of
from dsdvd.sim.results import Report, Run
from dsdvd.sim.world.scenario import FIRST_ADDRESS


def as_json(name: str, run: Run, tables: Sequence[int]) -> dict[str, Any]:
    scenario = run.simulation.scenario
    result = {
        "algorithm": name,
        "nodes": scenario.topology.size,
        "links": len(scenario.topology.links),
        "duration": scenario.duration,
        "seed": scenario.seed,
        **asdict(run.report),
    }
    if tables:
        result["tables"] = {scenario.topology.names[node]: _table(run, node) for node in tables}
    return result


def as_text(runs: Mapping[str, Run], tables: Sequence[int]) -> str:
    scenario = next(iter(runs.values())).simulation.scenario
    topology = scenario.topology
    mesh = "moving" if scenario.movement else f"{len(topology.links)} links"
    columns = [_summary(run.report) for run in runs.values()]
    labels = [label for label in columns[0] if any(column[label] for column in columns)]
    rows = [[label, *(column[label] or "-" for column in columns)] for label in labels]
    parts = [
        f"{topology.size} nodes, {mesh}, {scenario.duration:g} s, seed {scenario.seed}",
        _align([["", *runs], *rows]),
    ]
    for name, run in runs.items():
        for node in tables:
            title = f"Table of node {topology.names[node]} ({name})"
            if entries := _table(run, node):
                header = [key.replace("_", " ") for key in entries[0]]
                cells = [[_cell(value) for value in entry.values()] for entry in entries]
                parts.append(f"{title}\n{_align([header, *cells])}")
            else:
                parts.append(f"{title}: none, as it is not running")
    return "\n\n".join(parts)


def _align(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, and the rest to the right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        rest = (pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True))
        lines.append("  ".join([row[0] + pads[0], *rest]))
    return "\n".join(lines)


def _summary(report: Report) -> dict[str, str | None]:
    """None leaves out a line that says nothing about this run."""

    def percent(share: float | None) -> str | None:
        if share is None:
            return None
        return f"{min(share, 0.999) if share < 1 else share:.1%}"  # Only all is 100%.

    def time(value: float | None) -> str:
        return "never" if value is None else f"{value:.2f} s"

    outage = report.longest_outage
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
        "path stretch": None if report.stretch is None else f"{report.stretch:.3f}",
        "route changes": str(report.route_changes),
        "control bytes": str(report.control_bytes),
        "control bytes/node/s": f"{report.control_bytes_per_node_second:.1f}",
        "ARP probe bytes": str(report.probe_bytes) if report.probe_bytes else None,
        **_channel_summary(report),
    }


def _channel_summary(report: Report) -> dict[str, str | None]:
    if (airtime := report.airtime) is None:
        return {}

    def milliseconds(time: float | None) -> str | None:
        return None if time is None else f"{time * 1000:.1f} ms"

    lines = {
        "mean delay": milliseconds(report.delay),
        f"airtime from {airtime.start:g} s on": f"{airtime.total:.1%}",
        "  control": f"{airtime.control:.1%}",
        "  control, ARP alone": f"{airtime.arp:.1%}",
        "  control, busiest neighbourhood": f"{airtime.busiest_neighborhood:.1%}",
    }
    for number, transfer in enumerate(report.transfers, 1):
        label = f"transfer {number}"
        lines[f"{label}, {transfer.source} to {transfer.target}"] = (
            f"{transfer.throughput / 1000:.0f} kbit/s"
        )
        lines[f"{label}, round trip"] = milliseconds(transfer.round_trip)
    return lines


def _table(run: Run, node: int) -> list[dict[str, Any]]:
    names = run.simulation.scenario.topology.names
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
            }
        )
    return entries


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
