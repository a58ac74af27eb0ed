"""What the watch does to a radio, in simulated time."""

import itertools
import shlex
import subprocess
import sys

import pytest

from tests import released
from tests.radio.world import HIGH, JOIN, LOW, MESH, OURS, PI, SSID, air, watch

HOME = MESH[:2]
TUNE = "run cell tune wlan0"
RELEASED_UNIT = """
import ipaddress, sys
from dsdvd.ctl.setup.cell import Cell
cell = Cell(ipaddress.IPv4Interface("10.77.0.5/16"), "GB", sys.argv[1], 1)
print(cell.unit("wlan0", "/usr/libexec/dsdvd/cell"))
"""


def gaps(times):
    return [later - earlier for earlier, later in itertools.pairwise(times)]


def test_a_node_that_works_is_left_alone():
    others = [(2412, LOW, "talks", "other"), (2412, LOW, "ap"), (2412, LOW, "stale")]
    blink = {100: "put w_bssid=", 105: f"put w_bssid={OURS}"}
    assert watch(400, {5: air(MESH, *others, (2437, LOW, "talks")), **blink}).steps == []


def test_a_pi_that_works_only_listens_on_its_own_channel_and_answers_no_arp_by_itself():
    merged_unseen = f"{air((2412, LOW, 'talks'))}; put w_bssid={LOW}"
    steps = watch(700, {5: merged_unseen}, before=PI).steps
    assert [step for _, step in steps] == ["promiscuous", "scan 2412", "scan 2412"]


@pytest.mark.parametrize("radio", ["", PI], ids=["mac80211", "pi"])
@pytest.mark.parametrize(
    ("fault", "takes_down"),
    [
        ("block", True),
        ("put w_mode=managed w_bssid=", True),
        ("ip address flush dev wlan0", True),
        ("put w_address=", False),
        ("put w_bssid=", False),
        (f"put w_other_name=other w_bssid={LOW}", False),
    ],
)
def test_what_is_lost_is_mended(radio, fault, takes_down):
    outcome = watch(60, {20: fault}, before=radio)
    assert (outcome.place, outcome.addresses) == (HOME, 2)
    assert max(time for time, _ in outcome.steps) == 25
    assert bool(outcome.times("down")) == takes_down
    assert (25 in outcome.times("flush")) == ("managed" in fault)


def test_joins_that_fail_are_retried_with_back_off():
    events = {10: "touch $W/joins-fail; put w_bssid=", 800: "rm $W/joins-fail"}
    outcome = watch(1100, events, before=PI)
    assert gaps(outcome.times("join")) == [30, 60, 120, 240, 300, 300]
    assert outcome.place == HOME


def test_a_lone_node_looks_with_back_off_and_keeps_its_cell():
    outcome = watch(1100, {5: air()})
    looks = outcome.times("scan all")
    assert looks[0] == 55 and gaps(looks) == [95, 185, 305, 305]
    assert outcome.times("join") == looks[3:]  # In case it is deaf.
    assert outcome.place == HOME


@pytest.mark.parametrize("radio", ["", PI], ids=["mac80211", "pi"])
def test_a_lone_node_finds_its_mesh_on_any_channel_and_stays(radio):
    cells = (2417, LOW, "silent"), (2467, LOW, "talks"), (5745, HIGH, "talks")
    outcome = watch(400, {5: air(*cells)}, before=radio)
    assert outcome.place == (5745, HIGH) and max(outcome.times("join")) < 120


def test_a_cell_with_nobody_in_it_does_not_keep_a_lone_node():
    outcome = watch(120, {5: air((2437, LOW, "silent"))})
    assert outcome.times("join 2437") and outcome.place == HOME


@pytest.mark.parametrize(("mhz", "hint"), [(2437, ""), (2472, "run cell also wlan0 2472")])
def test_a_radio_that_cannot_scan_tries_channels(mhz, hint):
    events = {5: f"touch $W/scans-fail; {air((mhz, HIGH, 'talks'))}; {hint}"}
    assert watch(200, events).place == (mhz, HIGH)


def test_a_lone_radio_keeps_out_of_the_cell_of_the_nodes_other_radio():
    other = "echo 10.78.0.5/16 GB 2437 - 0 1 >/run/dsdvd-cell/wlan1"
    assert not watch(120, {5: f"{other}; {air((2437, LOW, 'talks'))}"}).times("join")


def test_a_fixed_bssid_is_kept():
    cells = (2412, LOW, "talks"), (2437, LOW, "talks"), (2462, OURS, "talks")
    outcome = watch(120, {5: air(*cells)}, join=f"{JOIN} {OURS}")
    assert outcome.place == (2462, OURS) and len(outcome.times("join")) == 1


def test_a_visitor_goes_home_only_to_a_cell_that_stays_there():
    away = (2437, HIGH, "talks")
    passing = {5: air(away), 200: air(away, MESH), 400: air(away), 800: air(away, MESH)}
    outcome = watch(1600, passing)
    assert outcome.place == HOME and min(outcome.times("join 2412")) >= 800 + 600


@pytest.mark.parametrize(("rival", "by"), [(LOW, range(15, 46)), (HIGH, range(300, 331))])
def test_two_cells_become_one_and_the_higher_gives_way_first(rival, by):
    outcome = watch(400, {5: air(MESH, (2412, rival, "talks"))})
    assert outcome.place == (2412, rival)
    (moved,) = outcome.times("join")  # The cell that it left is still in sight.
    assert moved in by and not outcome.times("scan")


def test_a_node_follows_its_neighbours_down_through_several_cells_at_the_same_pace():
    cells = [(2412, f"02:00:00:00:00:{n}", "talks") for n in (44, 33, 22)]
    outcome = watch(180, {1 + 60 * n: air(MESH, *cells[: n + 1]) for n in range(3)})
    assert outcome.place == cells[-1][:2] and gaps(outcome.times("join")) == [60, 60]


def test_a_pi_rejoins_when_it_sees_both_cells():
    outcome = watch(650, {5: air((2412, LOW, "talks"), MESH)}, before=PI)
    assert outcome.place == (2412, LOW)


def test_a_cell_that_gives_no_company_is_left_and_tried_ever_more_rarely():
    outcome = watch(1030, {5: air(MESH, (2412, LOW, "silent"))})
    tries = outcome.times(f"join 2412 HT20 fixed-freq {LOW}")
    assert outcome.place == HOME and len(tries) == 2 and gaps(tries)[0] >= 900


def test_nodes_that_are_tuned_together_share_a_cell_and_wait_there():
    outcome = watch(400, {10: f"{TUNE} 2437 200"})
    assert outcome.steps[2] == (10, f"join 2437 HT20 fixed-freq {OURS}")
    assert outcome.place == HOME and min(outcome.times("join 2412")) >= 210


def test_tuning_joins_a_cell_that_is_there_and_ends_a_look():
    events = {5: air((2417, LOW, "silent")), 65: f"{air((2437, HIGH, 'talks'))}; {TUNE} 2437"}
    outcome = watch(200, events)
    assert outcome.place == (2437, HIGH) and outcome.times("join") == [55, 65]


def test_tuning_to_a_forbidden_channel_fails_and_to_the_present_one_does_nothing():
    outcome = watch(100, {10: f"{TUNE} 2467 && block", 30: f"{TUNE} 2412 || block"})
    assert outcome.place == HOME and {time for time, _ in outcome.steps} == {10}
    assert not outcome.times("down")


def test_a_cell_that_the_last_release_joined_is_watched_from_its_unit():
    command = [sys.executable, "-c", RELEASED_UNIT, SSID]
    tree = released.executable("1.1.0").parents[1]
    unit = subprocess.run(command, cwd=tree, check=True, capture_output=True, text=True).stdout
    write = f"printf %s {shlex.quote(unit)} >/etc/systemd/system/dsdvd-cell-wlan0.service"
    outcome = watch(150, {100: "block"}, join=f"{JOIN}; rm -r /run/dsdvd-cell; {write}")
    assert (outcome.place, outcome.addresses) == (HOME, 2)
    assert {time for time, _ in outcome.steps} == {105}
