"""Draws each algorithm's final routes on the topology, and compares the runs over time."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from dsdvd.sim.algorithms import ALGORITHMS
from dsdvd.sim.checks.reachability import path_costs
from dsdvd.sim.display.layout import lay_out
from dsdvd.sim.results import Run, disturbances
from dsdvd.sim.world.scenario import node_address
from dsdvd.topology.model import Point

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = dict(
    zip(ALGORITHMS, ["#0072B2", "#56B4E9", "#E69F00", "#009E73", "#CC79A7"], strict=True)
)
_DASHES = dict(zip(ALGORITHMS, ["-", "-", "--", "-.", ":"], strict=True))
_BAD = "#D62728"
_LINK = "#BBBBBB"
_MOST_LABELS = 100


def draw(runs: Mapping[str, Run], target: int, path: str) -> None:
    scenario = next(iter(runs.values())).simulation.scenario
    topology = scenario.topology
    points = topology.positions or lay_out(topology)
    if scenario.movement:
        points = scenario.movement.positions(scenario.duration)

    columns = len(runs) if topology.size <= 16 else min(len(runs), 2)
    rows = math.ceil(len(runs) / columns)
    width, height = (max(axis) - min(axis) for axis in zip(*points, strict=True))
    shape = min(max(height / (width or 1), 0.25), 1.0)
    map_height = rows * (min(12 / columns * shape, 4 if topology.size <= 16 else 7) + 0.3) + 0.8

    # Node names are text, never formulae.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 10}):
        figure = Figure(figsize=(12, map_height + 6), layout="constrained")
        cells = figure.add_gridspec(2, 1, height_ratios=[map_height, 6])
        maps, charts = figure.add_subfigure(cells[0]), figure.add_subfigure(cells[1])
        maps.suptitle(f"Routes to node {topology.names[target]} at {scenario.duration:g} s")
        for place, (name, run) in enumerate(runs.items(), 1):
            axes = maps.add_subplot(rows, columns, place)
            _draw_routes(axes, name, run, points, target)
        _explain_map(maps)
        _draw_charts(charts, runs)
        figure.savefig(path, dpi=100)


def _draw_routes(axes: Axes, name: str, run: Run, points: Sequence[Point], target: int) -> None:
    network = run.simulation.network
    medium, names = network.medium, network.scenario.topology.names
    labelled = len(points) <= _MOST_LABELS
    diameter = 14 if labelled else 3

    for pair, link in medium.links.items():
        if link.b not in medium.usable[link.a]:
            axes.plot(*zip(*(points[node] for node in pair), strict=True), ":", color=_BAD, lw=1)
    working = [link for link in medium.links.values() if link.b in medium.usable[link.a]]
    styles = ["--" if max(link.loss_ab, link.loss_ba) >= 0.3 else "-" for link in working]
    segments = [(points[link.a], points[link.b]) for link in working]
    axes.add_collection(LineCollection(segments, colors=_LINK, lw=0.8, linestyles=styles or "-"))

    address = node_address(target)
    arriving = path_costs(network, address)
    for node, point in enumerate(points):
        if (hop := network.tables.next_hop(node, address)) >= 0:
            arrow = {
                "arrowstyle": "-|>",
                "color": _COLOURS[name] if node in arriving else _BAD,
                "lw": 1.6 if labelled else 0.8,
                "mutation_scale": 11 if labelled else 5,
                "shrinkA": diameter / 2,
                "shrinkB": diameter / 2,
            }
            axes.annotate("", points[hop], point, arrowprops=arrow, zorder=2)
        if labelled:
            colour = "white" if node == target and len(names[node]) <= 2 else "black"
            lift = 0 if len(names[node]) <= 2 else 12
            axes.annotate(
                names[node],
                point,
                (0, lift),
                textcoords="offset points",
                ha="center",
                va="center_baseline",
                fontsize=7,
                color=colour,
                zorder=4,
            )
    nodes = range(len(points))
    axes.scatter(
        [x for x, _ in points],
        [y for _, y in points],
        s=[(max(diameter, 10) if node == target else diameter) ** 2 for node in nodes],
        c=["black" if node == target else "white" for node in nodes],
        edgecolors=["#444444" if node in arriving else _BAD for node in nodes],
        zorder=3,
        clip_on=False,
    )
    axes.set_title(name, color=_COLOURS[name], fontweight="bold")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06)
    axes.set_axis_off()


def _explain_map(maps: SubFigure) -> None:
    handles = [
        Line2D([], [], color=_LINK, label="link"),
        Line2D([], [], color=_LINK, ls="--", label="loss of 30% or more"),
        Line2D([], [], color=_BAD, ls=":", label="link down"),
        Line2D([], [], color=_BAD, marker=">", label="route that does not arrive"),
        Line2D([], [], color=_BAD, marker="o", mfc="white", ls="", label="node that is cut off"),
    ]
    maps.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)


def _draw_charts(charts: SubFigure, runs: Mapping[str, Run]) -> None:
    titles = {
        "reach": "Pairs that route (%)",
        "loops": "Forwarding loops open",
        "bytes": "Control bytes per node, so far (kB)",
        "changes": "Route changes per node, so far",
    }
    panels = {
        key: charts.add_subplot(2, 2, place, title=title)
        for place, (key, title) in enumerate(titles.items(), 1)
    }
    scenario = next(iter(runs.values())).simulation.scenario
    size, end = scenario.topology.size, scenario.duration
    for name, run in runs.items():
        times = [sample.time for sample in run.samples]
        history = [(time, 100 * share) for time, share in run.simulation.reach.history]
        series = {
            "reach": [*history, (end, history[-1][1])],
            "loops": _open_loops(run),
            "bytes": zip(times, (s.control_bytes / size / 1000 for s in run.samples), strict=True),
            "changes": zip(times, (s.route_changes / size for s in run.samples), strict=True),
        }
        for key, values in series.items():
            x, y = zip(*values, strict=True)
            panels[key].step(x, y, _DASHES[name], where="post", color=_COLOURS[name], label=name)

    for key, axes in panels.items():
        for time in disturbances(scenario):
            axes.axvline(time, color="#DDDDDD", lw=3, zorder=0)
        top = 100 if key == "reach" else max(axes.get_ylim()[1], 1)
        axes.set(xlim=(0, end), ylim=(-0.03 * top, 1.03 * top))
        axes.spines[["top", "right"]].set_visible(False)
    panels["loops"].locator_params(axis="y", integer=True)
    for key in ("bytes", "changes"):
        panels[key].set_xlabel("Seconds" + (" (grey: a fault)" if disturbances(scenario) else ""))
    handles, _ = panels["reach"].get_legend_handles_labels()
    charts.legend(handles=handles, loc="outside lower center", ncols=len(runs), frameon=False)


def _open_loops(run: Run) -> list[tuple[float, float]]:
    steps = Counter({0.0: 0, run.simulation.scenario.duration: 0})
    for loop in run.simulation.checker.loops:
        steps[loop.formed_at] += 1
        if loop.ended_at is not None:
            steps[loop.ended_at] -= 1
    times = sorted(steps)
    return list(zip(times, accumulate(steps[time] for time in times), strict=True))
