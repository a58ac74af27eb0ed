"""The channel's benchmark: layouts, void runs, turns, and the rule for recovery."""

import itertools
import json
import math
import os
import subprocess
import sys
import time
from dataclasses import replace
from signal import SIGCONT, SIGSTOP

import pytest

from dsdvd.lab import Airtime, Daemon, Lab, Usage, wait_for
from dsdvd.lab.throttle import Throttle
from dsdvd.topology import layouts
from dsdvd.topology.generate import line
from dsdvd.topology.static import least_time
from dsdvd.topology.terrain import Terrain
from tools.bench import options as command_line
from tools.bench.contenders import CONTENDERS
from tools.bench.figures import figures
from tools.bench.jobs import Job
from tools.bench.results import Result, Results
from tools.bench.table import render
from tools.bench.trial import Trial
from tools.bench.wifi import fixed
from tools.bench.wifi.catalogue import scenarios
from tools.bench.wifi.conditions import Conditions
from tools.bench.wifi.gate import Gate, run_gated
from tools.bench.wifi.recovery import Sample, idle_level, recovered_after
from tools.bench.wifi.run import Phase, built

SPIN = "while :; do :; done"


@pytest.mark.parametrize("seed", range(1, 30, 4))
def test_a_village_keeps_its_rule(seed):
    layout = layouts.village(seed)
    points = layout.positions
    assert len(points) == 16 and all(0 <= x <= 500 and 0 <= y <= 300 for x, y in points)
    for point in points:
        assert 45 <= min(math.dist(point, other) for other in points if other != point) <= 90
    pairs = layouts.distant_pairs(layout, seed)
    assert len(set(pairs)) == 4 and all(math.dist(points[a], points[b]) > 220 for a, b in pairs)


def test_static_routes_take_two_fast_hops_over_a_slow_one_and_no_more():
    assert least_time([(0, 0), (80, 0), (160, 0)])[0, 2] == 1
    assert least_time([(0, 0), (30, 0), (60, 0)])[0, 2] == 2
    assert least_time([(0, 0), (230, 0)]) == {}


@pytest.mark.parametrize("shaded", [(0, 2), (2, 0)])
def test_static_routes_avoid_a_link_that_is_shaded_either_way(shaded):
    points = [(0, 0), (40, 30), (80, 0)]
    assert least_time(points)[0, 2] == 2
    hops = least_time(points, {shaded: 9})
    assert hops[0, 2] == hops[2, 0] == 1


def results_of(scenario, key, **values):
    results = Results()
    for contender, samples in values.items():
        for seed, value in enumerate(samples):
            measured, error = ({}, "late") if value is None else ({key: value}, None)
            name = contender.replace("_", "-")
            results.add(Result(scenario, name, seed, measured, error, 0, "", void=bool(error)))
    return results


def test_the_keyed_daemon_is_judged_too_and_by_means():
    results = results_of(
        "chain", "throughput", dsdvd=[900], dsdvd_key=[900, 900, 600], static=[1000]
    )
    figure = figures(results)[0]
    assert (figure.met(results), figure.met(results, "dsdvd-key")) == (True, False)
    assert figure.missed(results)


@pytest.mark.parametrize(("changes", "met"), [(299, True), (300, False)])
def test_terrain_needs_fewer_route_changes_than_babeld(changes, met):
    results = results_of("terrain", "changes", dsdvd_key=[changes], babeld_h1=[300])
    (figure,) = [figure for figure in figures(results) if figure.key == "changes"]
    assert figure.met(results, "dsdvd-key") is met


def test_a_second_attempt_is_told_only_beside_the_verdicts():
    results = Results()
    results.add(Result("chain", "dsdvd", 1, {"throughput": 1}, None, 0, "", repeated=True))
    assert "Void once" in render(results) and "Void" not in render(results, verdicts=False)


def test_a_missed_aim_is_no_failure():
    results = results_of("village", "idle_airtime", dsdvd=[0.9], babeld=[1.0])
    target, aim = figures(results)[:2]
    assert (target.met(results), aim.met(results), aim.missed(results)) == (True, False, False)


def test_a_void_run_is_named_and_meets_nothing():
    results = results_of("village@m=1", "delivered", dsdvd=[100, None])
    (figure,) = [figure for figure in figures(results) if figure.key == "delivered"]
    assert figure.value(results, "dsdvd") is figure.met(results) is None
    assert "Void: village@m=1, dsdvd, seed 1: late" in render(results)


def shell(node, command):
    return Daemon(node, node.directory, ["sh", "-c", command])


def on_a_chain(measure):
    """The results of a trial that calls `measure` in a lab with no daemons yet."""

    def trial_of(trial):
        with built(trial, Conditions(), layouts.chain(2)) as run:
            return measure(run)

    scenario = replace(scenarios(Conditions())[-1], run=trial_of)
    return list(run_gated([Job(scenario, "static", CONTENDERS["static"], 1)], cores=1))


def test_a_late_run_is_void_and_made_once_more():
    def stall_the_channel(run):
        channel, phase = run.lab.channel, Phase(run, "the stall")
        channel.process.send_signal(SIGSTOP)
        time.sleep(0.5)
        channel.process.send_signal(SIGCONT)
        wait_for(lambda: channel.usage().seconds > 0.6, "the channel to catch up")
        return {"airtime": phase.end().control}

    first, second = on_a_chain(stall_the_channel)
    assert (first.void, first.repeated, second.void, second.repeated) == (True, False, True, True)
    assert second.values == {} and "of the stall" in second.error


def test_a_run_whose_channel_dies_is_void():
    def kill_the_channel(run):
        phase = Phase(run, "the crash")
        run.lab.channel.process.kill()
        run.lab.channel.process.wait()
        return {"airtime": phase.end().control}

    first, second = on_a_chain(kill_the_channel)
    assert first.void and second.void and "channel has ended" in second.error


def test_a_run_whose_daemon_starves_is_void():
    def starve(run):
        daemon, hog = (shell(node, SPIN) for node in run.lab.nodes)
        run.trial.daemons.append(daemon)
        for pid in (hog.pid, daemon.pid):
            os.sched_setaffinity(pid, {min(os.sched_getaffinity(0))})
        os.sched_setscheduler(daemon.pid, os.SCHED_IDLE, os.sched_param(0))
        phase, (before, _) = Phase(run, "the famine"), daemon.run_queue()
        wait_for(lambda: daemon.run_queue()[0] > before + 1, "a second in the run queue", 60)
        return {"airtime": phase.end().control}

    first, second = on_a_chain(starve)
    assert first.void and second.void and "for a CPU during the famine" in second.error


def test_a_daemon_that_dies_in_a_phase_fails_the_run_and_does_not_void_it():
    def kill(run):
        daemon = shell(run.lab.nodes[0], "exec sleep 600")
        run.trial.daemons.append(daemon)
        phase = Phase(run, "the crash")
        daemon.kill()
        return {"airtime": phase.end().control}

    (result,) = on_a_chain(kill)
    assert not result.void and "a daemon died" in result.error


@pytest.fixture
def never_void(monkeypatch):
    """For tests of what a scenario counts, which must pass on a crowded machine."""
    monkeypatch.setattr(Phase, "end", lambda _: Usage(1, 0, {}))


def test_static_routes_go_round_the_shade_and_flows_count_what_arrives(never_void):
    trial = Trial(CONTENDERS["static"], 1, ask=lambda _: None)
    with built(trial, Conditions(fading=0), layouts.chain(4, 20)) as run:
        a, b, c, d = run.lab.nodes
        run.lab.channel.shade({(2, 0): 60})
        run.start()
        assert run.lab.path(a, c) == [a, b, c]
        run.lab.channel.vanish(d)
        values = run.flows([(0, 2), (0, 3)], 10, 2)
    assert 40 < values["delivered"] <= 50 and values["changes"] == 0


def test_a_power_cut_is_timed_until_all_pairs_route(never_void, monkeypatch):
    trial = Trial(CONTENDERS["dsdvd-key"], 1, ask=lambda _: None)
    moments = []

    def routed(lab, really=Lab.routed):
        if not really(lab):
            return False
        moments.append(time.time() - max(daemon.ready_at() for daemon in trial.daemons))
        return len(moments) > 20

    monkeypatch.setattr(Lab, "routed", routed)
    values = fixed.power_cut(trial, Conditions(), size=3)
    assert 2 < moments[-1] <= values["routed"] < min(moments[-1] + 1, 60)


def test_turns_fit_the_cores_and_none_is_overtaken():
    gate = Gate(1.0)
    for lab, cores in [("a", 0.5), ("b", 0.4), ("c", 2.0), ("d", 0.1)]:
        gate.ask(lab, cores)
    assert gate.grant() == ["a", "b"]
    gate.ask("a", 0)
    assert gate.grant() == ["a"]
    gate.leave("b")
    assert gate.grant() == ["c"]
    gate.leave("c")
    assert gate.grant() == ["d"]


@pytest.mark.parametrize(
    ("shares", "routed_from", "seconds"),
    [
        ([0.01] * 60, 0, 0),
        ([0.01] * 60, 27, 7),
        ([0.5] * 25 + [0.01] * 35, 0, 15),
        ([0] * 20 + [0.01] * 5 + [0.5] + [0.01] * 34, 0, 16),  # a lull is no recovery
        ([0.016] * 60, 0, None),
    ],
)
def test_recovery_needs_routes_and_lasting_quiet(shares, routed_from, seconds):
    samples = [
        Sample(Usage(second, 0, {"node": Airtime(routing=spent)}), second >= routed_from)
        for second, spent in enumerate(itertools.accumulate(shares, initial=0))
    ]
    assert recovered_after(samples, ended_at=20, idle=0.01) == seconds


def test_a_jam_is_never_taken_for_the_idle_level():
    assert idle_level(Usage(10, 0, {"node": Airtime(routing=12)})) == 0.03


def test_a_throttled_process_keeps_to_its_share(make_lab):
    node = make_lab(line(1)).nodes[0]
    spinner = shell(node, SPIN)
    began, before = time.monotonic(), spinner.cpu_seconds()
    with Throttle([spinner], 0.05):
        wait_for(lambda: spinner.cpu_seconds() - before > 0.25, "the process to get some CPU")
    assert time.monotonic() - began > 2.5  # 5 s, less what it can overrun while we wait for CPU


def bench(*arguments):
    command = [sys.executable, "-m", "tools.bench", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_real_trial_is_kept_apart_by_its_conditions_with_its_logs(tmp_path):
    options = ["--quick", "--rate", "1", "--fading", "0", "--logs", tmp_path, "--output", tmp_path]
    result = bench("chain", "-c", "dsdvd-key", *options)
    (run,) = json.loads((tmp_path / "results.json").read_text())["results"]
    assert run["scenario"] == "chain@m=0,rate=1,quick", result.stderr
    assert run["void"] or 0 < run["values"]["throughput"] < 500  # the machine may be crowded
    assert "ready" in (tmp_path / run["scenario"] / "dsdvd-key/1/10.0.0.5-0.log").read_text()


def jobs_for(monkeypatch, arguments):
    monkeypatch.setattr(sys, "argv", ["bench", "--repeats", "1", *arguments.split()])
    return command_line.jobs(command_line.parse())


def test_options_reach_the_channel_and_the_name(monkeypatch):
    options = "--standard n --walls 5 --aerials 3 --fades 4 --fade-time 1"
    (job,) = jobs_for(monkeypatch, f"chain -c dsdvd {options}")
    assert job.scenario.name == "chain@standard=n,walls=5,aerials=3,fades=4,fade-time=1"
    wifi = job.scenario.run.keywords["conditions"].wifi(1)
    assert (wifi.standard, wifi.terrain) == ("n", Terrain(5, 3, 4, 1))


@pytest.mark.parametrize(("chosen", "keyed"), [("", False), ("-c other-key", True)])
def test_another_build_can_have_a_key(monkeypatch, chosen, keyed):
    _, job = jobs_for(monkeypatch, f"terrain -c static {chosen} --dsdvd /bin/true")
    assert (job.contender.keyed, job.contender.executable) == (keyed, "/bin/true")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--fading 0.1", "at least 0.5"),
        ("--rate 3", "invalid choice"),
        ("-c other", "needs --dsdvd"),
        ("-c other-key", "needs --dsdvd"),
        ("--dsdvd /absent", "/absent"),
        ("--standard n --rate 12", "needs the standard g"),
        ("--walls -1", "walls must be from 0 to 20 dB"),
        ("--fades 4 --fade-time 0", "above 0 seconds"),
        ("--fade-time 1", "needs --fades"),
        ("terrain --fading 1", "sets its own fading"),
    ],
)
def test_bad_options_are_refused_in_a_line(arguments, words, tmp_path):
    result = bench("chain", "--output", tmp_path, *arguments.split())
    assert result.returncode and words in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "results.json").exists()
