"""The benchmark judges and reports truthfully. Its timings are not tested."""

import json
import subprocess
import sys

import pytest

from dsdvd.lab import LabError
from tools.bench.figures import figures, number
from tools.bench.readings import summarize
from tools.bench.results import Result, Results
from tools.bench.table import render


def results_of(*runs):
    results = Results()
    for seed, (contender, outage) in enumerate(runs):
        values, error = ({}, "no route") if outage is None else ({"outage": outage}, None)
        results.add(Result("cut", contender, seed, values, error, 0.1, "2026-01-01"))
    return results


def bench(*arguments):
    command = [sys.executable, "-m", "tools.bench", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("runs", "met"),
    [
        ([("dsdvd", 0.9), ("babeld-h1", 6)], True),
        ([("dsdvd", 1.1), ("babeld-h1", 6)], False),
        ([("dsdvd", 0.1), ("dsdvd", None), ("babeld-h1", 6)], False),
        ([("dsdvd", 0.1)], None),
        ([("dsdvd", 0.1), ("babeld-h1", None)], None),
    ],
)
def test_a_target_is_met_only_by_complete_runs_against_a_measured_rival(runs, met):
    results = results_of(*runs)
    assert figures(results)[0].met(results) is met


def test_readings_err_either_way_and_gaps_are_counted_apart():
    values = summarize({10: [1.0, 0.9], 50: [0.4, 0.4, 0.4, None]})
    expected = {"read_10": 5, "error_10": 5, "missing_10": 0}
    assert values == pytest.approx(expected | {"read_50": 60, "error_50": 10, "missing_50": 25})
    with pytest.raises(LabError, match="loses 30%"):
        summarize({30: [None]})


def test_a_share_is_never_rounded_up_to_all():
    assert [number(value) for value in (99.97, 100, 0.01634, 12345.6)] == [
        "99.9",
        "100",
        "0.0163",
        "12,346",
    ]


def test_names_from_files_stay_text():
    results = Results()
    results.add(Result("mesh:a|<b>\x1b", "bird", 1, {"delivered": 50}, None, 0.1, "2026-01-01"))
    assert r"a\|\<b\> : delivered" in render(results)


def test_files_merge_and_the_later_wins(tmp_path):
    results_of(("dsdvd", 0.5), ("babeld-h1", 6)).save(tmp_path / "old.json")
    results_of(("dsdvd", 2.5)).save(tmp_path / "new.json")
    page = tmp_path / "page.md"
    page.write_text(
        "1\n<!-- results: written by scripts/bench --page -->\nstale\n<!-- end of results -->\n2"
    )
    merge = ["--merge", tmp_path / "old.json", "--merge", tmp_path / "new.json"]
    result = bench("--report", *merge, "--output", tmp_path, "--page", page)
    assert result.returncode == 1, result.stderr
    text = page.read_text()
    row = next(row for row in text.splitlines() if "outage" in row)
    assert [cell.strip() for cell in row.split("|")][2:] == ["2.5", "6", ""]
    assert "≤ ⅙ of babeld -h 1 (1) | **no**" in (tmp_path / "results.md").read_text()
    assert text.startswith("1\n") and text.endswith("\n2") and "stale" not in text
    assert (tmp_path / "page.png").read_bytes().startswith(b"\x89PNG")


def test_a_real_trial_is_recorded(tmp_path):
    result = bench("start-up", "-c", "dsdvd", "--repeats", "1", "--output", tmp_path)
    (run,) = json.loads((tmp_path / "results.json").read_text())["results"]
    assert (run["error"], set(run["values"])) == (None, {"process", "routed"})
    assert "a line of 10" in result.stdout
