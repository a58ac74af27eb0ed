"""Radios keep their names, and so their roles."""

import pytest

from tests.radio.world import JOIN, shell

NOTED = "plug wlan1 usb-a port1; run names note; rm -r $NET/*\n"
SHOW = """
run names restore >&2
for radio in $NET/*; do echo ${radio##*/} $(cat $radio/phy80211/macaddress); done
"""
PI = "b8:00:00:00:00:01"


@pytest.mark.parametrize(
    ("found", "named"),
    [
        ([f"wlan0 {PI} mmc", "wlan1 usb-a port1"], [f"wlan0 {PI}", "wlan1 usb-a"]),
        (["wlan0 usb-a port1", f"wlan1 {PI} mmc"], [f"wlan0 {PI}", "wlan1 usb-a"]),
        (["wlan0 usb-a port2", f"wlan1 {PI} mmc"], [f"wlan0 {PI}", "wlan1 usb-a"]),
        (["wlan0 usb-a port1"], ["wlan1 usb-a"]),
        (["wlan0 usb-b port1", "wlan1 new-pi mmc"], ["wlan0 new-pi", "wlan1 usb-b"]),
        (["wlan0 usb-b port2", f"wlan1 {PI} mmc"], [f"wlan0 {PI}", "wlan1 usb-b"]),
        (["wlan0 usb-b port1", "wlan2 usb-a port2"], ["wlan0 usb-b", "wlan1 usb-a"]),
        (["wlx00 usb-a port1", "wlan0 unknown port3"], ["wlan0 unknown", "wlx00 usb-a"]),
    ],
    ids=["same", "swapped", "moved", "first-up", "all-new", "replaced", "added", "not-ours"],
)
def test_each_radio_gets_its_name_back(found, named):
    plugs = "".join(f"plug {radio}\n" for radio in found)
    assert shell(NOTED + plugs + SHOW).splitlines() == named


def test_a_radio_that_is_unplugged_during_set_up_is_not_forgotten():
    again = f"plug wlan0 {PI} mmc; run names note; rm -r $NET/*; plug wlan0 usb-a port1"
    assert shell(NOTED + again + SHOW) == "wlan1 usb-a"


def test_the_wrong_radio_does_not_join_and_the_cell_follows_the_name():
    script = f"""{NOTED}
        plug wlan0 usb-a port1; plug wlan1 {PI} mmc
        touch /etc/systemd/system/dsdvd-cell-wlan0.service
        if {JOIN}; then exit 1; fi
        run names restore >&2
        {JOIN}
        grep -e systemctl -e leave $W/log | cut -d' ' -f2-5
    """
    assert shell(script).splitlines()[:3] == [
        "systemctl stop dsdvd-cell-wlan0.service",
        "systemctl --no-block start dsdvd-cell-wlan0.service",
        "leave",
    ]
