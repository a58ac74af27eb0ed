"""Means and confidence intervals, in the table and in the plot."""

import math
import statistics

import pytest
from matplotlib.figure import Figure

from dsdvd.sim.display.curves import draw
from dsdvd.sim.display.means import as_text, mean_of, summarise


def rows(swept, deliveries):
    return [
        {
            **swept,
            "algorithm": "dsdv",
            "seed": seed,
            "delivery": delivery,
            "control_bytes_per_node_second": 1,
        }
        for seed, delivery in enumerate(deliveries)
    ]


@pytest.mark.parametrize(
    ("runs", "t"), [(2, 12.706), (5, 2.776), (6, 2.571), (10, 2.262), (31, 2.042), (121, 1.980)]
)
def test_intervals_agree_with_the_tables_of_students_t(runs, t):
    error = statistics.stdev(range(runs)) / math.sqrt(runs)
    assert mean_of(range(runs)).margin / error == pytest.approx(t, abs=0.002)


def test_a_mean_says_if_some_runs_have_no_value():
    table = rows({"speed": 1}, [0.5, None, 0.5]) + rows({"speed": 2}, [None] * 3)
    text = " ".join(as_text(summarise(table, ["speed"])).split())
    assert "1 dsdv 50.0 ± 0.0 (2 of 3) 1.00 ± 0.00 2 dsdv - 1.00" in text


@pytest.mark.parametrize(("values", "places"), [((30, 0), [0, 30]), (("1-5", "$x{"), [0, 1])])
def test_the_plot_has_each_mean_and_its_interval(monkeypatch, values, places):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    table = [row for x in values for row in rows({"speed": x}, [0.4, 0.5, 0.6])]
    draw(summarise(table, ["speed"]), "unused.png")
    figures[0].draw_without_rendering()
    line, _, (bars,) = figures[0].axes[0].containers[0]
    assert line.get_xydata().tolist() == [[place, 50] for place in places]
    assert bars.get_segments()[0][:, 1] == pytest.approx([25.16, 74.84], abs=0.01)


def test_a_logarithmic_axis_has_plain_numbers(tmp_path):
    table = [rows({"speed": x}, [1])[0] | {"delay": x} for x in (0.002, 2)]
    draw(summarise(table, ["speed"]), tmp_path / "means.svg")
    picture = (tmp_path / "means.svg").read_text()
    assert "<!-- 1000 -->" in picture
    assert "mathdefault" not in picture
