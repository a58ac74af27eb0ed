"""One panel of a plot: the mesh at the end of a run, with the routes to one node."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dsdvd.sim.checks.reachability import path_costs
from dsdvd.sim.display.labels import Placer, Spot
from dsdvd.sim.display.layout import Array
from dsdvd.sim.display.outcome import main_part, outcome
from dsdvd.sim.simulation import Simulation
from dsdvd.sim.world.scenario import node_address

MOST_NAMES = 100
_BAD = "#D62728"
_LINK = "#BBBBBB"
_LOSSY = 0.3
_FONT_SIZE = 9
_LINE_LENGTH = 18
_LONGEST_INSIDE = 2  # Characters that fit in a node's own circle.


class Look(NamedTuple):
    marker: str
    face: str
    edge: str
    meaning: str | None


TARGET = Look("o", "black", "black", None)
ROUTED = Look("o", "white", "#444444", None)
NO_ROUTE = Look("o", "#FFE08A", "#B87800", "has a path, but no route")
CUT_OFF = Look("D", "#FFC9C9", _BAD, "cut off: no path")
STOPPED = Look("s", "white", "#777777", "daemon stopped")
OFF = Look("s", "#999999", "#777777", "switched off")


def looks_of(simulation: Simulation, target: int) -> list[Look]:
    """If the target is off, a node is cut off only if it has also lost the largest part."""
    medium, result = simulation.network.medium, outcome(simulation)
    powered = [node for node in range(medium.size) if medium.powered[node]]
    looks = [CUT_OFF] * medium.size
    for look, nodes in (
        (NO_ROUTE, main_part(powered, medium.components(), target)),
        (ROUTED, path_costs(simulation.network, node_address(target))),
        (TARGET, [target]),
        (STOPPED, result.stopped),
        (OFF, result.off),
    ):
        for node in nodes:
            looks[node] = look
    return looks


class Panel:
    """`points` and `size` are in points, as are the axes that it is drawn on."""

    def __init__(
        self, simulation: Simulation, target: int, names: Sequence[str], points: Array, size: Array
    ) -> None:
        self._points, self._size = points, size
        self._looks = looks_of(simulation, target)
        self._small = len(points) > MOST_NAMES
        self._radius = 2.0 if self._small else 7.0
        network, medium = simulation.network, simulation.network.medium

        self._links: dict[str, list[Array]] = {"-": [], "--": [], ":": []}
        for link in medium.links.values():
            style = "--" if max(link.loss_ab, link.loss_ba) >= _LOSSY else "-"
            up = link.b in medium.usable[link.a]
            self._links[style if up else ":"].append(points[[link.a, link.b]])
        address = node_address(target)
        arriving = path_costs(network, address)
        self._arrows: dict[bool, list[Array]] = {True: [], False: []}
        for node in range(len(points)):
            if (hop := network.tables.next_hop(node, address)) >= 0:
                self._arrows[node in arriving].append(points[[node, hop]])

        named = range(len(points))
        self._names = {node: names[node] for node in named}
        if self._small:
            down = [node for node in named if self._looks[node] in (OFF, STOPPED)]
            self._names = {node: names[node] for node in [target, *down][:MOST_NAMES]}
        self._inside = not self._small and all(
            len(name) <= _LONGEST_INSIDE and name.isascii() for name in names
        )
        self._spots = {} if self._inside else self._place_names()
        self.legible = all(spot.clear for spot in self._spots.values())

    def draw(self, axes: Axes, colour: str) -> None:
        for style, segments in self._links.items():
            shade, width = (_BAD, 1.0) if style == ":" else (_LINK, 0.8)
            axes.add_collection(LineCollection(segments, colors=shade, lw=width, ls=style))
        for arrives, segments in self._arrows.items():
            self._draw_arrows(axes, segments, colour if arrives else _BAD)
        for look in dict.fromkeys(self._looks):
            x, y = self._points[[mine is look for mine in self._looks]].T
            side = 2 * (max(self._radius, 4) if look in (TARGET, OFF, STOPPED) else self._radius)
            area = side**2 * (1 if look.marker == "o" else 0.7)
            axes.scatter(x, y, area, look.face, marker=look.marker, edgecolors=look.edge, zorder=4)
        self._draw_names(axes)
        axes.set(xlim=(0, self._size[0]), ylim=(0, self._size[1]))
        axes.set_axis_off()

    def key(self) -> Mapping[str, Line2D]:
        """The legend's entries for what this panel shows."""
        lines = {
            "link": (self._links["-"], _LINK, "-", ""),
            f"loss of {_LOSSY:.0%} or more": (self._links["--"], _LINK, "--", ""),
            "link down": (self._links[":"], _BAD, ":", ""),
            "route that does not arrive": (self._arrows[False], _BAD, "-", ">"),
        }
        return {
            meaning: Line2D([], [], color=colour, ls=style, marker=marker)
            for meaning, (drawn, colour, style, marker) in lines.items()
            if drawn
        } | {
            look.meaning: Line2D([], [], marker=look.marker, mfc=look.face, mec=look.edge, ls="")
            for look in dict.fromkeys(self._looks)
            if look.meaning
        }

    def _place_names(self) -> dict[int, Spot]:
        placer = Placer(self._size, self._points, max(self._radius, 4))
        if not self._small:
            placer.avoid_links(link for links in self._links.values() for link in links)
        placer.avoid_arrows(arrow for arrows in self._arrows.values() for arrow in arrows)
        return placer.place({node: extent(name) for node, name in self._names.items()})

    def _draw_arrows(self, axes: Axes, segments: list[Array], colour: str) -> None:
        length, width = (3.5, 0.8) if self._small else (7.0, 1.6)
        shafts, heads = [], []
        for start, end in segments:
            way = (end - start) / max(float(np.linalg.norm(end - start)), 1e-9)
            tip = end - way * (self._radius + 0.5)
            base, wing = tip - way * length, np.array([-way[1], way[0]]) * length * 0.4
            shafts.append([start, base])
            heads.append([tip, base + wing, base - wing])
        axes.add_collection(LineCollection(shafts, colors=colour, lw=width, zorder=3))
        axes.add_collection(PolyCollection(heads, color=colour, lw=0.3, zorder=3))

    def _draw_names(self, axes: Axes) -> None:
        for node, name in self._names.items():
            if self._inside:
                x, y = self._points[node]
                ink = "white" if self._looks[node] is TARGET else "black"
                axes.text(x, y, name, ha="center", va="center_baseline", size=7, c=ink, zorder=5)
                continue
            (x, y), leader, _ = self._spots[node]
            paper = {"fc": "white", "ec": "none", "pad": 0.5, "alpha": 0.85}
            text = axes.text(x, y, _wrapped(name), ha="center", va="center", bbox=paper, zorder=5)
            text.set_fontsize(_FONT_SIZE)
            if leader is not None:
                axes.plot(*leader.T, color="black", lw=0.5, zorder=3.5)


def extent(name: str) -> Array:
    """The width and height of a name as it is drawn."""
    figure = FigureCanvasAgg(Figure(figsize=(1, 1), dpi=144)).figure
    box = figure.text(0, 0, _wrapped(name), fontsize=_FONT_SIZE).get_window_extent()
    return np.array([box.width / 2, box.height / 2])


def _wrapped(name: str) -> str:
    return textwrap.fill(name, _LINE_LENGTH) if len(name) > _LINE_LENGTH + 4 else name
