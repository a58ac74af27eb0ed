"""scripts/scorecard, on its quickest trial."""

import json
import subprocess
from pathlib import Path

import pytest

from dsdvd.sim.experiments.scorecard import main, render

SCRIPT = Path(__file__).parents[3] / "scripts" / "scorecard"


def relay(*options):
    """Each figure's mean, lowest, highest and any change."""
    command = [SCRIPT, "relay", "--jobs", "1", *options]
    _, *lines = subprocess.check_output(command, text=True).splitlines()
    rows = (line.removeprefix("relay: ").partition(" s ") for line in lines)
    return {name: [float(cell) for cell in cells.split()] for name, _, cells in rows}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("scorecard") / "before.json"
    return path, relay("--seeds", "1-2", "--save", path)


def test_the_figures_are_printed_and_saved_by_seed(saved):
    path, printed = saved
    assert list(printed) == ["outage", "under TCP", "idle"]
    outages = json.loads(path.read_text())["relay: outage s"]
    assert list(outages) == ["1", "2"]
    low, high = sorted(outages.values())
    assert 0 < low < high < 3
    assert printed["outage"] == pytest.approx([(low + high) / 2, low, high], rel=1e-3)


def test_the_same_seed_shows_no_change(saved):
    assert [row[3] for row in relay("--seeds", "2", "--against", saved[0]).values()] == [0, 0, 0]


def test_another_number_changes_the_result(saved):
    slow = relay("--seeds", "1", "--against", saved[0], "--with", "timing._WATCH_GAP=100")
    assert slow["outage"][3] > 1


def test_a_change_is_taken_over_the_seeds_that_both_runs_have():
    now = {"old": {"1": 11.0, "2": 23.0, "3": 50.0}, "new": {"1": 1.0}}
    _, old, new = render(now, {"old": {"1": 10.0, "2": 20.0, "4": 0.0}})
    assert old.split() == ["old", "28", "11", "50", "+2", "±", "1"]
    assert new.split() == ["new", "1", "1", "1"]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("city", "no trial called 'city'"),
        ("--with timing.NOTHING=1", "no number called 'timing.NOTHING'"),
        ("--with nowhere.CROWD=1", "no number called 'nowhere.CROWD'"),
        ("--with timing.derive=1", "no number called 'timing.derive'"),
        ("--with timing.CROWD=1.5", "needs a number like"),
        ("--with timing.CROWD", "needs a number like"),
        ("--seeds 4-1", "not a seed"),
        ("--seeds one", "not a seed"),
        ("--seeds=-3", "not a seed"),
        ("--jobs 0", "at least 1"),
        ("--against missing.json", "holds no saved figures"),
        ("--against list.json", "holds no saved figures"),
        ("--save missing/new.json", "a folder that exists"),
        ("terrain --seeds 44-45", "terrain cannot use seed 45: fewer than 7 pairs"),
    ],
)
def test_bad_options(capsys, monkeypatch, tmp_path, options, complaint):
    monkeypatch.chdir(tmp_path)
    Path("list.json").write_text("[1]")
    with pytest.raises(SystemExit, match="2"):
        main(["relay", *options.split()])
    assert complaint in capsys.readouterr().err
