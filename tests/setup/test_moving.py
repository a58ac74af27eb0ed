import pytest

from dsdvd.setup.moving import rules_for_radios_alone

UFW = "-A ufw-user-input -i wlan0 -p tcp -m tcp --dport 22 -j ACCEPT"
OURS = 'table inet dsdvd {\n\tchain input {\n\t\tiifname "wlan0" accept\n\t}\n}'


@pytest.mark.parametrize(
    "rule",
    [
        UFW,
        UFW.replace("wlan0", "wlan+"),
        'iifname { "eth0", "wlan0" } tcp dport 22 accept',
        'iifname "wlan0" goto filter_IN_trusted',
    ],
)
def test_a_way_in_by_the_radio_alone_is_found(rule):
    assert rules_for_radios_alone(f"{OURS}\n\t{rule}", ["wlan0"]) == [rule]
    assert not rules_for_radios_alone(f"{rule}\n{UFW.replace('wlan0', 'wg-dsdvd')}", ["wlan0"])


@pytest.mark.parametrize(
    "rule",
    [
        OURS,
        UFW.replace("wlan0", "eth0"),
        UFW.replace("ACCEPT", "DROP"),
        "-A ufw-user-input -i wlan0 -p udp -m multiport --dports 26269,26270 -j ACCEPT",
        "-A ufw-user-forward -i wlan0 -o wlan0 -j ACCEPT",
    ],
)
def test_other_rules_are_no_reason_to_refuse(rule):
    assert not rules_for_radios_alone(rule, ["wlan0"])
