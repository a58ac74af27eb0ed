"""What a plot shows, read from the figure that would be saved."""

import math
from dataclasses import replace
from itertools import combinations

import matplotlib
import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.display import fonts, layout, plot, routes
from dsdvd.sim.results import simulate
from dsdvd.sim.simulation import dsdv
from dsdvd.sim.world.scenario import Restart, Scenario
from dsdvd.topology import generate
from dsdvd.topology.model import Link, Topology


def run(topology, duration=5, faults=()):
    return simulate(Scenario(topology, duration, faults=faults), dsdv(PROFILES["default"]))


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """The panel's axes, and the box round each of its names."""
    seen, save = [], Figure.savefig

    def savefig(figure, *args, **options):
        save(figure, *args, **options)
        axes = figure.axes[0]
        seen.append((axes, {text.get_text(): text.get_window_extent() for text in axes.texts}))

    monkeypatch.setattr(Figure, "savefig", savefig)

    def drawn(topology, **options):
        plot.draw({"dsdv": run(topology, **options)}, None, str(tmp_path / "a.png"))
        return seen.pop()

    return drawn


@pytest.mark.parametrize(
    "topology",
    [
        generate.grid(4, 4),
        replace(generate.geometric(37, 1), positions=None),
        replace(generate.line(6), positions=[(0, 0)] * 5 + [(1e6, 1e6)]),
        Topology(list("abcdef"), [Link(0, 1), Link(3, 4)]),
    ],
    ids=["grid", "no positions", "huddled", "in parts"],
)
def test_names_are_clear_of_arrows_and_of_each_other(drawn, topology):
    labels = [f"roof-of-the-{'very-' * (n % 4)}old-barn-{n}" for n in range(topology.size)]
    axes, boxes = drawn(replace(topology, labels=labels))
    assert sorted(name.replace("\n", "") for name in boxes) == sorted(labels)
    assert not any(a.overlaps(b) for a, b in combinations(boxes.values(), 2))
    shafts = [c for c in axes.collections if isinstance(c, LineCollection) and c.zorder == 3]
    arrows = [Path(axes.transData.transform(s)) for c in shafts for s in c.get_segments()]
    assert arrows
    assert not any(a.intersects_bbox(box, filled=False) for a in arrows for box in boxes.values())


@pytest.mark.filterwarnings("error")
def test_without_a_font_names_get_a_stand_in(drawn, monkeypatch):
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    labels = ["東京-1", "🦊", "$x^{$", ""]
    _, boxes = drawn(replace(generate.line(4), names=["a", "b", "c", "屋根"], labels=labels))
    assert list(boxes) == ["…-1 (a)", "[fox face]", "$x^{$", "… (#4)"]


def test_another_installed_font_fills_in(monkeypatch, tmp_path):
    (tmp_path / "broken.ttf").write_text("not a font")
    paths = [f"{tmp_path}/broken.ttf", f"{matplotlib.get_data_path()}/fonts/ttf/STIXGeneral.ttf"]
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    assert fonts.lettering(["Ⓐ"], ["a"]) == (["DejaVu Sans", "STIXGeneral"], ["Ⓐ"])


@pytest.mark.parametrize(("shapes", "shown"), [(True, "سطح"), (False, "… (a)")])
def test_arabic_is_never_written_backwards(monkeypatch, shapes, shown):
    monkeypatch.setattr(fonts, "_SHAPES_TEXT", shapes)
    assert fonts.lettering(["سطح"], ["a"]).names == [shown]


def test_only_nodes_with_no_path_are_cut_off():
    faults = [Restart(3, 2, "clean", math.inf), Restart(3, 4, "cold", math.inf)]
    simulation = run(generate.line(6), faults=faults).simulation
    expected = ["TARGET", "ROUTED", "STOPPED", "NO_ROUTE", "OFF", "CUT_OFF"]
    assert routes.looks_of(simulation, 0) == [getattr(routes, look) for look in expected]
    assert routes.looks_of(simulation, 4)[:2] == [routes.NO_ROUTE] * 2


def test_a_large_mesh_names_only_the_destination(drawn):
    assert list(drawn(generate.line(101), duration=0.1)[1]) == ["0"]


def test_a_huge_mesh_is_laid_out_with_neighbours_close():
    topology = generate.grid(50, 40)
    points = layout.lay_out(topology)
    longest = max(math.dist(points[link.a], points[link.b]) for link in topology.links)
    assert longest < np.ptp(points, axis=0).min() / 10
