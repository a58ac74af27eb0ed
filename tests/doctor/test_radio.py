"""The doctor's reading of a radio, from text in the form that iw prints."""

from dataclasses import replace

import pytest

from dsdvd.doctor.radio import Cell, Radio, judge

HEALTHY = Radio(
    "wlan0",
    soft_blocked=False,
    hard_blocked=False,
    manager_switch="enabled\n",
    info="Interface wlan0\n\tifindex 3\n\tssid mesh\n\ttype IBSS\n\twiphy 0\n"
    "\tchannel 6 (2437 MHz), width: 20 MHz, center1: 2437 MHz\n",
    link="Joined IBSS 02:ca:ff:ee:ba:be (on wlan0)\n\tSSID: mesh\n\tfreq: 2437\n",
    regulatory="global\ncountry GB: DFS-ETSI\n\nphy#0\ncountry 99: DFS-UNSET\n",
    power_save="Power save: off\n",
    scan="BSS 02:ca:ff:ee:ba:be(on wlan0) -- joined\n\tcapability: IBSS (0x0002)\n\tSSID: mesh\n",
)
CELL = Cell("mesh", "02:CA:FF:EE:BA:BE", 6)


def faults(radio, cell=CELL):
    found = [one for one in judge(radio, cell) if one.level not in ("ok", "note")]
    assert all(finding.cure for finding in found)
    return [finding.check for finding in found]


def test_a_healthy_radio_shows_its_cell():
    assert faults(HEALTHY) == []
    shown = {finding.check: finding.message for finding in judge(HEALTHY, Cell())}
    assert shown["bssid"].startswith("02:ca:ff:ee:ba:be")
    assert shown["country"] == "GB"


@pytest.mark.parametrize(
    ("change", "check"),
    [
        ({"soft_blocked": True}, "rfkill"),
        ({"hard_blocked": True}, "rfkill"),
        ({"manager_switch": "disabled\n"}, "rfkill"),
        ({"regulatory": HEALTHY.regulatory.replace("GB", "00")}, "country"),
        ({"info": HEALTHY.info.replace("IBSS", "managed")}, "mode"),
        ({"link": "Not connected.\n"}, "ssid"),
        ({"info": HEALTHY.info.replace("mesh", "Mesh")}, "ssid"),
        ({"link": HEALTHY.link.replace("ba:be", "00:01"), "scan": ""}, "bssid"),
        ({"scan": HEALTHY.scan + HEALTHY.scan.replace("ba:be", "00:01")}, "bssid"),
        ({"info": HEALTHY.info.replace("channel 6", "channel 1")}, "channel"),
        ({"own_channel": 1}, "channel"),
        ({"watch": "inactive"}, "cell"),
        ({"power_save": "Power save: on\n"}, "power-save"),
        ({"holders": ("p2p",)}, "p2p"),
        ({"holders": ("supplicant",)}, "supplicant"),
    ],
)
def test_each_fault_is_found_with_a_cure(change, check):
    assert faults(replace(HEALTHY, **change)) == [check]


def test_an_ssid_that_iw_escapes_still_matches():
    radio = replace(HEALTHY, info=HEALTHY.info.replace("mesh", r"caf\xc3\xa9 net"))
    assert faults(radio, Cell(ssid="café net")) == []


def test_only_a_cell_that_is_heard_now_shows_a_split():
    other = HEALTHY.scan.replace("ba:be", "00:01")
    old = "\tlast seen: 25000 ms ago\n"
    assert faults(replace(HEALTHY, scan=HEALTHY.scan + other + old)) == []
    # The Pi's driver goes on naming the cell that it first joined.
    merged = replace(HEALTHY, driver="brcmfmac", scan=HEALTHY.scan + old + other)
    assert faults(merged, Cell(bssid="02:ca:ff:ee:00:01")) == []
    assert faults(replace(merged, scan=HEALTHY.scan + other)) == ["bssid"]
