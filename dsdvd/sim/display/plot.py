"""Draws each algorithm's final routes on the topology, and compares the runs over time."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from dsdvd.sim.algorithms import ALGORITHMS
from dsdvd.sim.display import layout
from dsdvd.sim.display.fonts import GAP, lettering
from dsdvd.sim.display.layout import Array
from dsdvd.sim.display.outcome import parts_at_start
from dsdvd.sim.display.routes import MOST_NAMES, Panel, extent
from dsdvd.sim.results import Run, disturbances
from dsdvd.sim.simulation import Simulation
from dsdvd.sim.world.scenario import Scenario
from dsdvd.topology.model import Topology
from dsdvd.topology.names import shown_names

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = dict(
    zip(ALGORITHMS, ["#0072B2", "#56B4E9", "#E69F00", "#009E73", "#CC79A7"], strict=True)
)
_DASHES = dict(zip(ALGORITHMS, ["-", "-", "--", "-.", ":"], strict=True))

# Lengths are in points.
_INCH = 72
_WIDTH = 12 * _INCH
_CHARTS = 6 * _INCH
_HEADING, _TITLE, _KEY = 30, 20, 50
_NODE_GAP = 30
_ZOOMS = (1, 1.25, 1.6, 2)  # The page grows until every name has a clear spot.


def draw(runs: Mapping[str, Run], target: int | None, path: str) -> None:
    simulation = next(iter(runs.values())).simulation
    topology = simulation.scenario.topology
    # It would warn of each fallback font that is not of the usual weight.
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    shown = shown_names(topology)
    families, names = lettering(shown, shown_names(Topology(topology.names, ())))
    # Node names are text, never formulae.
    with matplotlib.rc_context(
        {"text.parse_math": False, "font.size": 10, "font.family": families}
    ):
        figure = _draw_maps(runs, _usual_target(simulation) if target is None else target, names)
        if any(GAP in name and name != was for name, was in zip(names, shown, strict=True)):
            note = f"{GAP} stands for letters that cannot be drawn with the fonts installed"
            figure.text(0.5, _CHARTS / _INCH / figure.get_figheight(), note, ha="center", size=8)
        _draw_charts(figure, runs)
        figure.savefig(path, dpi=100)


def _usual_target(simulation: Simulation) -> int:
    """The map's own node, or the first of the largest part; not one that is off."""
    topology, powered = simulation.scenario.topology, simulation.network.medium.powered
    choices = [topology.home, *parts_at_start(topology)[0]]
    return next((node for node in choices if node is not None and powered[node]), 0)


def _positions(scenario: Scenario) -> Array:
    topology = scenario.topology
    if scenario.movement:
        return np.array(scenario.movement.positions(scenario.duration))
    if topology.positions and not layout.is_huddled(topology.positions):
        return np.array(topology.positions, dtype=float)
    return layout.lay_out(topology)


def _panels(
    runs: Mapping[str, Run], target: int, names: Sequence[str], columns: int
) -> tuple[list[Panel], Array]:
    """The panels, and the size of each."""
    positions = _positions(next(iter(runs.values())).simulation.scenario)
    named = len(names) <= MOST_NAMES
    extents = np.array([extent(name) for name in (names if named else [names[target]])])
    margin = extents.max(0) * (0.5, 1) + 12
    wide, high = np.ptp(positions, axis=0)
    shape = min(max(high / (wide or 1), 0.2), 1.0)
    # Names need about six times their own area, and nodes room for an arrow between them.
    area = (6 * extents.prod(1) + 2 * _NODE_GAP**2).sum()
    width = max(_WIDTH / columns, min(math.sqrt(area / shape), 1.5 * _WIDTH))
    height = min(width * shape, max(4 * _INCH if len(names) <= 16 else 8 * _INCH, math.sqrt(area)))
    for zoom in _ZOOMS:
        size = np.maximum(np.array([width, height]) * zoom, 2 * margin + _NODE_GAP)
        points = layout.fit(positions, size, margin)
        if named:
            points = layout.spread(points, _NODE_GAP * zoom, size)
        panels = [Panel(run.simulation, target, names, points, size) for run in runs.values()]
        if not named or all(panel.legible for panel in panels):
            break
    return panels, size


def _draw_maps(runs: Mapping[str, Run], target: int, names: Sequence[str]) -> Figure:
    """A figure with the maps at the top, and room for the charts below."""
    compact = len(names) <= 16 and max(map(len, names)) <= 4
    columns = len(runs) if compact else min(len(runs), 2)
    panels, size = _panels(runs, target, names, columns)
    maps_height = math.ceil(len(runs) / columns) * (size[1] + _TITLE)
    page = np.array([columns * size[0], _HEADING + maps_height + _KEY + _CHARTS])
    figure = Figure(figsize=tuple(page / _INCH))

    end = next(iter(runs.values())).simulation.scenario.duration
    figure.suptitle(f"Routes to node {names[target]} at {end:g} s", y=1 - 8 / page[1])
    for place, (name, panel) in enumerate(zip(runs, panels, strict=True)):
        row, column = divmod(place, columns)
        corner = column * size[0], page[1] - _HEADING - (row + 1) * (size[1] + _TITLE)
        axes = figure.add_axes((*(corner / page), *(size / page)))
        axes.set_title(name, color=COLOURS[name], fontweight="bold", pad=3)
        panel.draw(axes, COLOURS[name])
    if key := {meaning: line for panel in panels for meaning, line in panel.key().items()}:
        anchor = 0.5, (_CHARTS + _KEY) / page[1]
        figure.legend(
            key.values(), key, loc="upper center", bbox_to_anchor=anchor, ncols=5, frameon=False
        )
    return figure


def _draw_charts(figure: Figure, runs: Mapping[str, Run]) -> None:
    titles = {
        "reach": "Pairs that route (%)",
        "loops": "Forwarding loops open",
        "bytes": "Control bytes per node, so far (kB)",
        "changes": "Route changes per node, so far",
    }
    height = figure.get_figheight() * _INCH
    upper, lower = (_CHARTS - 30) / height, 70 / height
    grid = figure.add_gridspec(2, 2, left=0.05, right=0.98, top=upper, bottom=lower)
    grid.update(hspace=0.35, wspace=0.12)
    panels = {
        key: figure.add_subplot(grid[place], title=title)
        for place, (key, title) in enumerate(titles.items())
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
            panels[key].step(x, y, _DASHES[name], where="post", color=COLOURS[name], label=name)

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
    figure.legend(handles=handles, loc="lower center", ncols=len(runs), frameon=False)


def _open_loops(run: Run) -> list[tuple[float, float]]:
    steps = Counter({0.0: 0, run.simulation.scenario.duration: 0})
    for loop in run.simulation.checker.loops:
        steps[loop.formed_at] += 1
        if loop.ended_at is not None:
            steps[loop.ended_at] -= 1
    times = sorted(steps)
    return list(zip(times, accumulate(steps[time] for time in times), strict=True))
