"""`dsdvctl sim` for the papers' experiments: movement, range, traces and sweeps."""

import csv
import json
import multiprocessing
import os
import signal
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

import pytest

from dsdvd.ctl.sim import workers
from dsdvd.lab.waiting import wait_for

MOBILE = "--mobile 5 --area 700x100 --flows 2 --duration 20"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def result(sim):
    def result(line):
        status, out, err = sim(f"{line} --json")
        assert status == 0, err
        return json.loads(out)

    return result


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_a_pause_as_long_as_the_run_is_no_movement(result):
    line = f"{MOBILE} --algorithm rip"
    still = result(f"{line} --speed 0")
    assert still == result(f"{line} --pause 20") != result(f"{line} --speed 20")


def test_saved_movement_gives_the_same_run(result):
    saved = result(f"{MOBILE} --speed 15-20 --pause 2 --save-movement moves.ns2")
    assert saved == result("--movement moves.ns2 --flows 2 --duration 20")
    assert saved["route_changes"] > result(f"{MOBILE} --speed 0")["route_changes"]


@pytest.mark.parametrize("reach", [50, 250, 1000])
def test_a_range_on_802_11_is_a_sharp_edge(result, reach):
    line = f"--line 2 --range {reach} --bitrate 2 --flow 0,1 --duration 10 --spacing"
    near, far = (result(f"{line} {reach * share}") for share in (0.99, 1.01))
    assert (near["links"], near["delivery"], far["links"], far["delivery"]) == (1, 1, 0, 0)


def test_fading_softens_that_edge(result):
    line = "--line 2 --range 500 --fading 3 --duration 1 --spacing"
    assert [result(f"{line} {metres}")["links"] for metres in (550, 650)] == [1, 0]


def test_the_summary_has_delay_and_routing_load(sim, result):
    line = "--line 3 --flow 0,2 --duration 20"
    figures, text = result(line), " ".join(sim(line)[1].split())
    load = (figures["control_frames"] + figures["probe_frames"]) / figures["delivered"]
    assert figures["routing_load"] == load
    assert f"mean delay 4.0 ms normalised routing load {load:.2f}" in text


@pytest.mark.parametrize(
    ("line", "reasons"),
    [
        ("--cut 1,2@10 --algorithm bellman-ford", {"ttl"}),
        ("--cut 1,2@10+5 --set queue_time=2", {"link", "no route", "waited too long"}),
        ("--reboot 0@3+2 --cut 1,2@10+5 --channel 802.11", {"node off", "link", "no route"}),
        ("--bitrate 1 --rate 150 --packet-size 1500 --flow-start 27", {"radio queue"}),
    ],
)
def test_the_trace_accounts_for_every_packet(result, line, reasons):
    figures = result(f"--line 3 --flow 0,2 --flow-start 2 --duration 30 {line} --trace t.csv")
    rows, stories = rows_of("t.csv"), defaultdict(list)
    for row in rows:
        stories[row["packet"]].append(row)
    control = Counter(row["kind"] for row in stories.pop(""))
    assert (control["routing"], control["arp"]) == (
        figures["control_frames"],
        figures["probe_frames"],
    )
    assert len(stories) == figures["sent"]
    delays = []
    for first, *steps, last in stories.values():
        assert (first["event"], first["node"], first["target"]) == ("send", "0", "2")
        assert {step["event"] for step in steps} <= {"forward", "queue"}
        assert last["event"] in ("deliver", "drop")
        if last["event"] == "deliver":
            assert [step["next_hop"] for step in steps if step["event"] == "forward"] == ["1", "2"]
            delays.append(float(last["time"]) - float(first["time"]))
    assert len(delays) == figures["delivered"]
    assert sum(delays) / len(delays) == pytest.approx(figures["delay"], abs=1e-6)
    assert reasons <= {row["reason"] for row in rows}


def test_tracing_changes_nothing(result):
    line = f"{MOBILE} --channel 802.11 --range 250 --duration 8"
    assert result(line) == result(f"{line} --trace t.csv")


def test_names_stay_text_in_a_spreadsheet(result):
    Path("mesh.json").write_text('[["=1+1", "b"]]')
    result("--topology mesh.json --transfer '=1+1,b@2+0.1' --duration 3 --csv r.csv --trace t.csv")
    assert rows_of("r.csv")[0]["transfers.1.source"] == "'=1+1"
    assert {row["node"] for row in rows_of("t.csv")} == {"'=1+1", "b"}


def test_a_sweep_has_a_row_for_each_run_as_if_made_alone(sim, result):
    sweep = "--sweep pause=0,0.25m,15 --seeds 1-2 --algorithm classic,rip --jobs 2"
    status, out, _ = sim(f"{MOBILE} {sweep} --csv runs.csv --plot means.svg")
    rows = rows_of("runs.csv")
    assert status == 0
    assert [(row["pause"], row["seed"], row["algorithm"]) for row in rows] == [
        (pause, seed, name) for pause in ("0", "15") for seed in "12" for name in ("classic", "rip")
    ]
    alone = result(f"{MOBILE} --pause 15 --seed 2 --algorithm classic")
    numbers = {key: str(value) for key, value in alone.items() if type(value) in (int, float)}
    assert numbers.items() <= rows[6].items()
    mean = 50 * (float(rows[4]["delivery"]) + float(rows[6]["delivery"]))
    assert f"15 classic {mean:.1f} ±" in " ".join(out.split())
    assert "pause time (s)" in Path("means.svg").read_text()


def test_sweeps_combine_and_take_sizes_settings_and_words(result):
    line = "--line 9 --duration 60 --sweep nodes=2,3 --sweep hello_interval=500ms,7"
    runs = result(f"{line} --sweep channel=ideal,802.11 --csv runs.csv")
    assert [(run["nodes"], run["hello_interval"]) for run in runs[::2]] == [
        (2, 0.5), (2, 7), (3, 0.5), (3, 7)
    ]  # fmt: skip
    assert runs[0]["control_bytes"] > 2 * runs[2]["control_bytes"]
    assert [bool(row["airtime.total"]) for row in rows_of("runs.csv")] == [False, True] * 4


def test_a_swept_option_does_not_hide_the_result_of_the_same_name(result):
    runs = result("--line 3 --flow 0,2 --duration 10 --sweep delay=1ms,5ms")
    assert [(run["swept_delay"], round(run["delay"], 6)) for run in runs] == [
        (0.001, 0.002),
        (0.005, 0.01),
    ]


@pytest.mark.parametrize(
    ("line", "remark"),
    [
        ("--line 2 --seeds 10", "for so many, use 1-10"),
        ("--line 2 --sweep pause=0,30", "--pause has no effect without --mobile"),
        ("--movement long.ns2", "goes on past 899 s"),
    ],
)
def test_a_likely_slip_gets_a_remark(sim, line, remark):
    start = "$node_(0) set X_ 0\n$node_(0) set Y_ 0\n"
    Path("long.ns2").write_text(f'{start}$ns_ at 899 "$node_(0) setdest 50 0 1"')
    status, _, err = sim(f"{line} --algorithm rip")
    assert (status, err.count(remark)) == (0, 1)


def die(case):
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_worker_that_is_killed_ends_the_sweep(sim, monkeypatch):
    monkeypatch.setattr(workers, "_run", die)
    before = multiprocessing.active_children()
    status, _, err = sim("--line 2 --seeds 1-4")
    assert (status, "fewer --jobs" in err) == (1, True)
    assert set(multiprocessing.active_children()) <= set(before)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_sweep_that_is_stopped_keeps_its_rows_and_leaves_no_worker(number):
    line = "sim --ring 20 --sweep duration=1,160h,168h --jobs 1 --csv runs.csv"
    process = subprocess.Popen(
        [Path(sys.executable).with_name("dsdvctl"), *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for(lambda: Path("runs.csv").exists() and rows_of("runs.csv"), "the first row", 120)
        process.send_signal(number)
        _, err = process.communicate(timeout=120)  # A worker would hold the pipes open.
    finally:
        process.kill()
    assert b"Traceback" not in err
    assert [row["duration"] for row in rows_of("runs.csv")] == ["1.0"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--mobile 3 --speed 9-2", "the slower first"),
        ("--channel 802.11 --range 100", "--range needs nodes that are placed"),
        ("--room 2 --range nan", "at least 1 m"),
        ("--movement absent.ns2", "absent.ns2: No such file"),
        ("--save-movement moves.ns2", "needs --mobile"),
        ("--topology kept --csv ./kept", "is an input of the run"),
        ("--csv kept --trace kept", "given to --csv too"),
        ("--seeds 1-2 --csv absent/runs.csv", "no folder absent"),
        ("--csv .", "is a folder"),
        ("--seeds 5-1", "not of the form 1-10"),
        ("--seeds 1-999999999999", "limit of 10000"),
        ("--seeds 1-9000 --algorithm all", "limit of 10000"),
        ("--seeds 1-2 --trace t.csv", "--trace is for one run"),
        ("--sweep pause", "not of the form pause=0,30,120"),
        ("--sweep puase=1,2", "did you mean pause?"),
        ("--sweep pause=1,soon", "--sweep pause: 'soon' is not a time"),
        ("--sweep pause=1 --sweep pause=2", "swept twice"),
        ("--sweep seed=1,2", "use --seeds"),
        ("--sweep csv=a,b", "cannot be swept"),
        ("--sweep nodes=5,9", "name one of mobile"),
        ("--line 3 --sweep mobile=5,9", "each choose the mesh"),
        ("--sweep topology=/dev/null", "ordinary file"),
        ("--sweep ring=5,2 --csv kept", "needs 3 to 2000 nodes (with ring=2, seed=0)"),
    ],
)
def test_bad_options_name_the_cause_and_overwrite_nothing(sim, line, message):
    Path("kept").write_text("[[0, 1]]")
    status, out, err = sim(line)
    assert (status, out, Path("kept").read_text()) == (2, "", "[[0, 1]]")
    assert message in err


@pytest.mark.parametrize("option", ["--csv", "--trace", "--save-movement", "--seeds 1 --csv"])
def test_a_full_disk_is_reported(sim, option):
    status, _, err = sim(f"--mobile 2 --duration 2 {option} /dev/full")
    assert (status, "cannot write /dev/full: No space" in err) == (1, True)
