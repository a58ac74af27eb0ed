"""What is typed is taken as meant, and an option that does nothing is named."""

import subprocess
import sys
from pathlib import Path

import pytest

from dsdvd.ctl.forgiving import remark_on_unused
from dsdvd.ctl.parser import build_parser
from dsdvd.ctl.sim.options import setting
from dsdvd.ctl.sim.unused import unused_options
from dsdvd.daemon.config.file import parse_config


def parse(line):
    return build_parser().parse_args(line.split())


@pytest.mark.parametrize(
    ("key", "typed", "meant"),
    [
        ("log_level", "WARN", "warning"),
        ("log_level", "err", "error"),
        ("log_format", "plain", "text"),
        ("wire", "ns-3", "ns3"),
        ("metric", "hop-count", "hops"),
        ("profile", "DSDV", "default"),
        ("announce_default", "if_uplink", "if-uplink"),
    ],
)
def test_other_words_for_a_choice(key, typed, meant):
    assert parse_config(f'{key} = "{typed}"'.encode())[key] == meant


def test_an_alias_counts_only_where_its_meaning_is_a_choice():
    with pytest.raises(ValueError, match="'warn' is not allowed"):
        parse_config(b'wire = "warn"')


def test_the_daemons_flags_take_them_and_lists_with_commas():
    command = [Path(sys.executable).with_name("dsdvd"), "--check", "--log-level", "WARN"]
    command += ["--announce", "172.16.0.0/24,172.16.1.0/24", "wlan0,wlan1"]
    assert "config ok: wlan0 wlan1," in subprocess.check_output(command, text=True)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("90", 90), ("2min", 120), ("2 Minutes", 120), ("45sec", 45), ("1m04s", 64), ("1e2", 100)],
)
def test_a_time_reads_alike_in_the_config_and_in_options(typed, meant):
    assert parse_config(f'hold_time = "{typed}"'.encode())["hold_time"] == meant
    assert build_parser().parse_args(["setup", "--wait", typed]).wait == meant


@pytest.mark.parametrize(
    "typed",
    ["", "s", "1m30", "2 months", "1.2.3s", "nan", pytest.param("9" * 10**5 + "!", id="long")],
)
def test_what_is_no_time_is_refused(typed):
    with pytest.raises(ValueError, match="hold_time"):
        parse_config(f'hold_time = "{typed}"'.encode())


@pytest.mark.parametrize(
    ("line", "name", "meant"),
    [
        ("sim --speed 5", "speed", (5, 5)),
        ("sim --speed 2..5", "speed", (2, 5)),
        ("sim --area 500", "area", (500, 500)),
        ("sim --grid 3\u00d74", "grid", (3, 4)),
        ("sim --channel WiFi", "channel", "802.11"),
        ("sim --algorithm Bellman_Ford", "algorithm", ["bellman-ford"]),
        ("setup --bssid 02-CA-FE-00-00-01", "bssid", "02:ca:fe:00:00:01"),
        ("setup --channel 06", "channel", 6),
    ],
)
def test_other_spellings_of_a_value(line, name, meant):
    assert getattr(parse(line), name) == meant


def test_a_setting_may_be_spelt_like_an_option():
    assert setting("hello-interval=2sec") == ("hello_interval", 2)
    assert setting("queue=off") == ("queue", False)


@pytest.mark.parametrize(
    ("idle", "cure"),
    [
        ("--speed 5", "--mobile 5"),
        ("--range 90", "--mobile 5"),
        ("--no-hold-down", "--algorithm all"),
        ("--set queue=false --algorithm rip", "--algorithm classic"),
        ("--rate 9 --scatter 1", "--flows 1"),
        ("--packet-size 99", "--scatter 1"),
        ("--flow-start 1", "--transfer 0,1"),
        ("--lose-state", "--reboot 1@5"),
        ("--plot-to 1", "--plot x.png"),
    ],
)
def test_an_option_that_changes_nothing_in_a_simulation_is_named(idle, cure):
    (remark,) = unused_options(parse(f"sim {idle}"))
    assert remark.startswith(f"{idle.split()[0]} has no effect without")
    assert not list(unused_options(parse(f"sim {idle} {cure}")))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--json leave", "leave prints no JSON"),
        ("--socket /run/other.sock leave", "ignores --socket"),
        ("show routes --tree --json", "--tree has no effect"),
        ("--json invite", None),
    ],
)
def test_a_shared_option_that_a_command_lacks_is_named(capsys, monkeypatch, line, words):
    monkeypatch.delenv("DSDVD_SOCKET", raising=False)
    remark_on_unused(build_parser(), parse(line))
    said = capsys.readouterr().err
    assert words in said if words else said == ""


@pytest.mark.parametrize("command", ["setup", "join", "leave"])
def test_n_is_not_taken_for_a_dry_run_that_then_changes_the_host(capsys, monkeypatch, command):
    monkeypatch.setattr("os.isatty", lambda _: False)
    remark_on_unused(build_parser(), parse(f"-n {command}"))  # A script goes on.
    assert "warning: -n means --numeric" in capsys.readouterr().err
    monkeypatch.setattr("os.isatty", lambda _: True)
    with pytest.raises(SystemExit):
        remark_on_unused(build_parser(), parse(f"-n {command}"))
    assert f"{command} --dry-run" in capsys.readouterr().err
