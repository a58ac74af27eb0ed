"""`dsdvctl sim`, as it is typed."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from dsdvd.ctl.sim import command
from dsdvd.sim.display import progress


def test_json_for_one_algorithm_is_an_object(sim):
    status, out, _ = sim("--ring 6 --duration 60 --cut 0,1@20 --flow 0,2 --table 0 --json")
    result = json.loads(out)
    assert (status, result["loops"], result["reachable"], result["stretch"]) == (0, 0, 1, 1)
    assert 0.9 < result["delivery"] < 1
    routes = {entry["node"]: entry for entry in result["tables"]["0"]}
    assert (routes["1"]["next_hop"], routes["1"]["hops"]) == ("5", 5)


def test_all_algorithms_side_by_side(sim):
    _, out, _ = sim("--line 3 --duration 60 --cut 0,1@30 --algorithm all --table 2")
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert rows["dsdv"] == ["classic", "bellman-ford", "rip", "modified"]
    assert rows["loops"] == ["0", "0", "1", "0", "0"]
    assert rows["destination"][-2:] == ["hn", "n"]


def test_rip_remedies_switch_off(sim):
    off = "--no-split-horizon --no-poison-reverse --no-hold-down"
    line = "--line 3 --duration 60 --cut 0,1@30 --algorithm rip --json"
    counted, endless = (json.loads(sim(f"{line} {off} {x}")[1]) for x in ("", "--infinity inf"))
    assert 0 < counted["loop_time"] < 10
    assert endless["loop_time"] == 30


def test_settings_and_networks(sim):
    line = "--line 3 --duration 100 --announce 2,172.16.0.0/16 --table 0 --json"
    usual, chatty = (json.loads(sim(f"{line} {x}")[1]) for x in ("", "--set hello_interval=500ms"))
    assert chatty["control_bytes"] > 2 * usual["control_bytes"]
    assert usual["tables"]["0"][-1]["destination"] == "172.16.0.0/16"


def test_a_seed_repeats_a_run_in_another_process():
    def output(seed, hash_seed):
        line = f"sim --mobile 8 --area 600x300 --flows 3 --loss 20% --jitter 5ms --seed {seed}"
        line += " --reorder 0.1 --duplicate 0.1 --reboot 2@5+2 --duration 20 --algorithm all --json"
        return subprocess.check_output(
            [Path(sys.executable).with_name("dsdvctl"), *line.split()],
            env=os.environ | {"PYTHONHASHSEED": str(hash_seed)},
        )

    first, second, other = output(1, 1), output(1, 2), output(2, 1)
    assert first == second
    assert json.loads(first)[0]["control_bytes"] != json.loads(other)[0]["control_bytes"]


def test_a_plot_of_a_file_without_positions_keeps_names_as_text(sim, tmp_path):
    names = [r"$\broken{$", "[red]a,b", "<shed>"]
    (tmp_path / "mesh.json").write_text(json.dumps([names[:2], names[1:]]))
    line = f"--topology {tmp_path}/mesh.json --duration 20 --cut '[red]a,b,<shed>@10'"
    status, out, _ = sim(f"{line} --algorithm dsdv,rip --table '<shed>' --plot {tmp_path}/a.svg")
    assert status == 0
    assert all(name in out for name in names)
    picture = (tmp_path / "a.svg").read_text()
    assert "Pairs that route" in picture
    assert "<shed>" not in picture


@pytest.mark.parametrize(
    ("prefix", "present", "cure"),
    [
        (sys.base_prefix, ["pip"], "matplotlib: sudo apt install python3-matplotlib"),
        ("/venv", ["pip"], f"matplotlib: {sys.executable} -m pip install matplotlib"),
        ("/venv", [], "-m ensurepip && "),
    ],
)
def test_plotting_without_matplotlib_says_how_to_get_it(sim, monkeypatch, prefix, present, cure):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name in present or None)
    monkeypatch.setattr(sys, "prefix", prefix)
    status, out, err = sim("--plot a.png")
    assert (status, out) == (2, "")
    assert cure in err


def test_words_are_taken_in_any_case(sim):
    line = "--line 2 --algorithm DSDV --profile Classic --channel Ideal --set Metric=HOPS"
    line += " --duration 1M --delay 5MS"
    assert sim(line)[0] == 0
    assert sim(line) == sim(line.lower())


def test_running_out_of_memory_is_explained(sim, monkeypatch):
    def exhaust(*args):
        raise MemoryError

    monkeypatch.setattr(command, "simulate", exhaust)
    status, _, err = sim("--line 2")
    assert status == 1
    assert "out of memory" in err


def test_a_slow_run_shows_progress_away_from_its_results(sim, monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(progress, "monotonic", lambda: next(ticks))
    _, out, err = sim("--line 2 --json")
    assert "of 120 virtual seconds" in err
    assert json.loads(out)["reachable"] == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--topology /nonexistent.json", "/nonexistent.json: No such file"),
        ("--grid 7", "not of the form 7x7"),
        ("--ring 2", "needs 3 to 2000 nodes"),
        pytest.param(f"--grid {'9' * 4000}x{'9' * 4000}", "limit of 2000", id="enormous grid"),
        ("--mobile 10000 --area 1x1", "limit of 2000;"),
        ("--mobile 2000 --area 200x200", "limit of 200000"),
        ("--room 2000", "limit of 200000"),
        ("--mobile 9 --area 1x1 --speed 900-1000 --duration 1h", "waypoints than the limit"),
        ("--mobile 5 --area 1e308x1e308", "at most 1e9 m"),
        ("--flows 10000 --rate 10000", "packets than the limit"),
        ("--grid 50x50", "limit of 2000"),
        ("--mobile 5 --range nan", "at least 1 m"),
        ("--loss 70", "not a share such as 0.2 or 20%"),
        ("--duration 0", "more than 0"),
        ("--algorithm ospf", "not one of dsdv, classic"),
        ("--cut 0,5@10", "no link between"),
        ("--cut 0,1", "needs a time"),
        ("--cut 0,1@500", "raise --duration"),
        ("--reboot 99@10", "no node '99'"),
        ("--restart 1@10+0.1", "at least 0.5 s"),
        ("--announce 1,172.16.0.1/16", "use 172.16.0.0/16"),
        ("--set hello=1", "not one of"),
        ("--set hello_interval=0", "at least"),
        ("--line 1 --flows 1", "two nodes"),
        ("--plot a.txt", "must end in"),
        ("--plot /nonexistent/a.png", "no folder"),
    ],
)
def test_bad_options_name_the_cause(sim, line, message):
    status, out, err = sim(line)
    assert (status, out) == (2, "")
    assert message in err
