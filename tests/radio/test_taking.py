"""Joining takes the radio from whatever would manage it, and releasing gives it back."""

from tests.radio.world import JOIN, PI, shell

STATE = "/var/lib/NetworkManager/NetworkManager.state"


def test_network_manager_will_not_block_the_radio_when_it_starts_later():
    script = f"""
        mkdir -p /etc/NetworkManager /var/lib/NetworkManager
        printf '%s\\n' [main] WirelessEnabled=false WWANEnabled=false >{STATE}
        {JOIN}; cat {STATE}
    """
    assert shell(script).split() == ["[main]", "WirelessEnabled=true", "WWANEnabled=false"]


def test_netplan_and_networkd_are_kept_off_the_radio_until_it_is_released():
    script = f"""
        mkdir /etc/netplan; {JOIN}
        cat /etc/systemd/network/00-dsdvd-* /etc/systemd/system/netplan-wpa-wlan0.service.d/*
        run cell release wlan0
        echo left: $(find /etc/systemd -name '*dsdvd*' -o -name 'netplan-w*')
    """
    lines = shell(script).splitlines()
    assert {"Name=wlan0", "Unmanaged=yes", "left:"} <= set(lines)
    assert "ConditionPathExists=!/etc/systemd/network/00-dsdvd-wlan0.network" in lines


def test_each_driver_is_told_what_it_needs():
    show = "grep -e join -e promisc $W/log | xargs"
    assert shell(f"{JOIN}; {show}") == "0 join 2412 HT20 fixed-freq"
    assert shell(f"{PI}; {JOIN}; {show}") == "0 join 2412 fixed-freq 0 promiscuous"
